# Every pod mounts this at /data. Its storage class must allow ReadWriteMany and file locks, as NFSv4 does.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: distgini-data
spec:
  accessModes: [ReadWriteMany]
  resources:
    requests:
      storage: 200Gi
