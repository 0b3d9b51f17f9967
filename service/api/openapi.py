"""`python -m service.api.openapi` prints the OpenAPI schema."""

import json

from service.api.app import bare_app

if __name__ == "__main__":
    print(json.dumps(bare_app().openapi(), indent=1))
