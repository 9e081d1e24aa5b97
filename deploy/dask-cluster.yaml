# A Dask scheduler and four workers on Kubernetes, for `srstac run --scheduler`.
# NOT RUN on Kubernetes. A test checks that Dask accepts the arguments.
#
# Use one image here and in the Job: all must have the same srstac and plugins. Workers read the
# imagery and write to `out` themselves, so they need the credentials too.
apiVersion: v1
kind: Service
metadata:
  name: srstac-scheduler
spec:
  selector: {app: srstac, role: scheduler}
  ports: [{port: 8786}]
---
# Whoever reaches a scheduler or a worker can run code on it.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: srstac
spec:
  podSelector: {matchLabels: {app: srstac}}
  ingress:
    - from: [{podSelector: {matchLabels: {app: srstac}}}]
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: srstac-scheduler
spec:
  replicas: 1
  strategy: {type: Recreate}
  selector: {matchLabels: {app: srstac, role: scheduler}}
  template:
    metadata:
      labels: {app: srstac, role: scheduler}
    spec:
      enableServiceLinks: false
      securityContext: {runAsNonRoot: true}
      containers:
        - name: scheduler
          image: srstac:cpu
          command: [dask]
          args: [scheduler, --port, "8786", --no-dashboard]
          resources:
            requests: {cpu: 500m, memory: 1Gi}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: srstac-workers
spec:
  replicas: 4
  selector: {matchLabels: {app: srstac, role: worker}}
  template:
    metadata:
      labels: {app: srstac, role: worker}
    spec:
      enableServiceLinks: false
      securityContext: {runAsNonRoot: true}
      containers:
        - name: worker
          image: srstac:cpu  # for a GPU: srstac:cuda, and the limit nvidia.com/gpu: 1
          command: [dask]
          args: [worker, "tcp://srstac-scheduler:8786", --nthreads, "2", --no-dashboard]
          envFrom:
            - secretRef: {name: srstac-storage, optional: true}
          resources:
            requests: {cpu: "2", memory: 4Gi, ephemeral-storage: 10Gi}
            limits: {cpu: "2", memory: 4Gi}
