# Two replicas on a PostgreSQL that you provide. First build and push the image, name it below, and make the secret:
#   kubectl create secret generic reweigh --from-literal=database=postgresql://… --from-literal=api-key=…
apiVersion: apps/v1
kind: Deployment
metadata:
  name: reweigh
spec:
  replicas: 2
  strategy:
    rollingUpdate: { maxUnavailable: 0, maxSurge: 1 }
  selector:
    matchLabels: { app.kubernetes.io/name: reweigh }
  template:
    metadata:
      labels: { app.kubernetes.io/name: reweigh }
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: { type: RuntimeDefault }
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: { app.kubernetes.io/name: reweigh }
      containers:
        - name: reweigh
          image: reweigh:local
          env:
            - { name: REWEIGH_HOST, value: "::" }
            - name: REWEIGH_DATABASE
              valueFrom:
                secretKeyRef: { name: reweigh, key: database }
            - name: REWEIGH_API_KEY
              valueFrom:
                secretKeyRef: { name: reweigh, key: api-key }
          ports:
            - { name: http, containerPort: 8000 }
          # There is a worker for each CPU of the limit, and each may take 1 GiB.
          resources:
            requests: { cpu: "2", memory: 2Gi }
            limits: { cpu: "2", memory: 6Gi }
          startupProbe:
            httpGet: { path: /healthz, port: http }
            periodSeconds: 2
            failureThreshold: 60
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            timeoutSeconds: 5
          readinessProbe:
            httpGet: { path: /readyz, port: http }
            periodSeconds: 5
            timeoutSeconds: 5
          lifecycle:
            # Requests still come for a moment after the pod has left the Service.
            preStop:
              exec: { command: [sleep, "5"] }
          securityContext:
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: kernels, mountPath: /data }
      volumes:
        - { name: kernels, emptyDir: {} }
---
apiVersion: v1
kind: Service
metadata:
  name: reweigh
spec:
  selector: { app.kubernetes.io/name: reweigh }
  ports:
    - { name: http, port: 8000, targetPort: http }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: reweigh
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: { app.kubernetes.io/name: reweigh }
