# The night on a Ray cluster of its own. RayCronJob is alpha: turn on the operator's feature gate for it.
# It has no concurrency policy and replays missed ticks, but the workspace's lock refuses a second night.
apiVersion: ray.io/v1
kind: RayCronJob
metadata:
  name: distgini-nightly
spec:
  schedule: "0 2 * * *"
  timeZone: Etc/UTC
  jobTemplate:
    entrypoint: jobs/nightly.py --config /data/distgini.toml --workers 2 --gpus-per-worker 1 --wait 1800
    activeDeadlineSeconds: 72000
    shutdownAfterJobFinishes: true  # the default leaves the GPU nodes running
    ttlSecondsAfterFinished: 60
    backoffLimit: 2  # a retry resumes
    rayClusterSpec:
      rayVersion: "2.61.0"
      authOptions:
        mode: token
      enableInTreeAutoscaling: true
      headGroupSpec:
        rayStartParams:
          num-gpus: "0"
        template:
          spec:
            securityContext: &user {runAsNonRoot: true, runAsUser: 1000, fsGroup: 1000, fsGroupChangePolicy: OnRootMismatch}
            containers:
              - name: head
                image: &image distgini:gpu
                resources:
                  limits: {cpu: "4", memory: 16Gi}
                volumeMounts: &mounts
                  - {name: data, mountPath: /data}
            volumes: &volumes
              - name: data
                persistentVolumeClaim: {claimName: distgini-data}
      workerGroupSpecs:
        - groupName: gpu
          replicas: 0
          minReplicas: 0
          maxReplicas: 2
          rayStartParams: {}
          template:
            spec:
              securityContext: *user
              tolerations:
                - {key: nvidia.com/gpu, operator: Exists, effect: NoSchedule}
              containers:
                - name: worker
                  image: *image
                  resources:
                    limits: {cpu: "4", memory: 16Gi, nvidia.com/gpu: "1"}
                  volumeMounts: *mounts
              volumes: *volumes
