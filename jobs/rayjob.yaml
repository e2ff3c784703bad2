# A job on a cluster of its own, for Kubernetes with the KubeRay operator:
#
#   kubectl apply -f jobs/rayjob.yaml
#   kubectl logs --follow job/rayrbc
#
# Fill in the two values marked REPLACE. This file has not been launched: its fields follow
# KubeRay's ray.io/v1 types, its pods pass the strict schema of Kubernetes 1.35, and its entrypoint
# has run on a cluster of one machine.
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: rayrbc
spec:
  # The cluster goes when the job ends, so the results and the store are kept on the volume.
  entrypoint: >-
    rayrbc problem=minimax problem.dimension=20000 sampling=nice
    engine=ray engine.workers=2 engine.threads=4 engine.wait_seconds=900
    output=/results/minimax tracking.uri=/results/mlflow.db
  shutdownAfterJobFinishes: true
  rayClusterSpec:
    rayVersion: 2.61.0
    enableInTreeAutoscaling: true
    headGroupSpec:
      rayStartParams:
        num-cpus: "0" # the command runs here, and the workers elsewhere
        disable-usage-stats: "true"
      template:
        spec:
          containers:
            - name: head
              # From Dockerfile, which runs `rayrbc compile` so that no new pod has to.
              image: &image REPLACE/rayrbc:0.1.0
              resources:
                requests: &head {cpu: "2", memory: 8Gi}
                limits: *head
              volumeMounts:
                - {name: results, mountPath: /results}
          volumes:
            - name: results
              persistentVolumeClaim:
                claimName: REPLACE # writable by the image's user; large data go there too
    workerGroupSpecs:
      - groupName: cpu
        replicas: 2
        minReplicas: 0
        maxReplicas: 8
        rayStartParams: {}
        template:
          spec:
            containers:
              - name: worker
                image: *image
                resources:
                  requests: &worker {cpu: "4", memory: 16Gi}
                  limits: *worker
