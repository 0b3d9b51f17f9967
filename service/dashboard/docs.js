// Without `validatorUrl: null` the viewer would send the schema's address to its makers' site.
SwaggerUIBundle({ url: "openapi.json", dom_id: "#viewer", deepLinking: true, validatorUrl: null });
