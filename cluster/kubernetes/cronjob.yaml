# The night in one pod, without KubeRay. Its embedded Ray listens on loopback only and requires a token.
apiVersion: batch/v1
kind: CronJob
metadata:
  name: distgini-nightly
spec:
  schedule: "0 2 * * *"
  timeZone: Etc/UTC
  concurrencyPolicy: Forbid
  startingDeadlineSeconds: 3600
  jobTemplate:
    spec:
      backoffLimit: 2  # a retry resumes
      activeDeadlineSeconds: 72000
      template:
        spec:
          restartPolicy: Never
          securityContext: {runAsNonRoot: true, runAsUser: 1000, fsGroup: 1000, fsGroupChangePolicy: OnRootMismatch}
          containers:
            - name: nightly
              image: distgini:cpu  # or distgini:gpu, with nvidia.com/gpu among the limits
              command: [jobs/nightly.py, --config, /data/distgini.toml]
              resources:
                limits: {cpu: "4", memory: 8Gi}
              volumeMounts:
                - {name: data, mountPath: /data}
                - {name: memory, mountPath: /dev/shm}
          volumes:
            - name: data
              persistentVolumeClaim: {claimName: distgini-data}
            - name: memory
              emptyDir: {medium: Memory, sizeLimit: 2Gi}
