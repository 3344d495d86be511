# For the release "flatdfs", in its namespace. Put your registry in place of REGISTRY.
apiVersion: v1
kind: Pod
metadata:
  name: hello
spec:
  restartPolicy: Never
  containers:
    - name: hello
      image: REGISTRY/hello:0.1.0
      env:
        - {name: FLATDFS_MASTER, value: "flatdfs-master:7400"}
        - {name: FLATDFS_CERTS, value: /certs}
      volumeMounts:
        - {name: certs, mountPath: /certs}
  volumes:
    - name: certs
      secret: {secretName: flatdfs-reader}
