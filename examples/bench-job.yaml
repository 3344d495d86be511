# The small-file throughput test, for the release "flatdfs", in its namespace. Put your registry in place of REGISTRY.
apiVersion: batch/v1
kind: Job
metadata:
  name: bench
spec:
  backoffLimit: 0
  activeDeadlineSeconds: 3600
  template:
    spec:
      restartPolicy: Never
      containers:
        - name: bench
          image: REGISTRY/flatdfs:0.1.0
          args: [bench, smallfile, --files=50000, --json]
          env:
            - {name: FLATDFS_MASTER, value: "flatdfs-master:7400"}
            - {name: FLATDFS_CERTS, value: /certs}
          volumeMounts:
            - {name: certs, mountPath: /certs}
      volumes:
        - name: certs
          secret: {secretName: flatdfs-writer}
