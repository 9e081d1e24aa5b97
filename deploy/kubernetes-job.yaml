# One run as a Kubernetes Job.
# NOT RUN on Kubernetes. A test checks that srstac accepts the job file and the arguments.
#
# Set the image and `out`, give the pod access to the bucket, then:
#   kubectl create secret generic srstac-storage --from-env-file=aws.env
#   kubectl apply -f deploy/kubernetes-job.yaml
apiVersion: v1
kind: ConfigMap
metadata:
  name: srstac-vienna
data:
  job.yaml: |
    format_version: 1
    source: earth-search
    collections: [sentinel-2-l2a]
    bbox: [16.18, 48.11, 16.58, 48.33]
    datetime: 2024-06/2024-08
    bands: [red, green, blue, nir]
    max_frames: 8
    method: fourier
    out: s3://my-bucket/vienna
---
apiVersion: batch/v1
kind: Job
metadata:
  name: srstac-vienna
spec:
  backoffLimit: 4  # each new pod goes on from the tiles that are done
  podFailurePolicy:
    rules:
      - action: FailJob  # wrong use: another try would end the same way
        onExitCodes: {operator: In, values: [2]}
      - action: Ignore  # an eviction is not counted as a try
        onPodConditions: [{type: DisruptionTarget, status: "True"}]
  template:
    metadata:
      labels: {app: srstac}
    spec:
      restartPolicy: Never
      enableServiceLinks: false
      terminationGracePeriodSeconds: 60
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: srstac
          image: srstac:cpu
          args: [run, --job, /job/job.yaml]
          # To use the workers of dask-cluster.yaml:
          # env: [{name: SRSTAC_SCHEDULER, value: "tcp://srstac-scheduler:8786"}]
          envFrom:
            - secretRef: {name: srstac-storage, optional: true}
          resources:
            requests: {cpu: "2", memory: 4Gi, ephemeral-storage: 10Gi}
            limits: {cpu: "2", memory: 4Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: job, mountPath: /job, readOnly: true}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - {name: job, configMap: {name: srstac-vienna}}
        - {name: tmp, emptyDir: {}}
