# A cluster on AWS for Ray's launcher. In this folder:
#
#   .venv/bin/pip install boto3
#   .venv/bin/ray up cluster.yaml
#   .venv/bin/ray dashboard cluster.yaml    # an SSH tunnel, through which jobs/ submits
#   .venv/bin/ray down cluster.yaml
#
# First fill in the two values marked REPLACE; nothing starts without them.
# This file passes Ray's schema, but has not been launched.

cluster_name: rayrbc
auth_mode: token
max_workers: 12
idle_timeout_minutes: 5

provider:
  type: aws
  region: us-west-2
  cache_stopped_nodes: false

auth:
  ssh_user: ubuntu

head_node_type: head
available_node_types:
  head:
    resources: {}
    node_config: &node
      InstanceType: m7i.xlarge
      # Ubuntu 24.04 in your region. For GPU workers, one with NVIDIA's driver and CUDA 12.
      ImageId: ami-REPLACE
      # A group that admits all traffic from its own members, SSH from your address, and nothing
      # else. Do not leave it out: Ray would make one that opens SSH to the world.
      SecurityGroupIds: [sg-REPLACE]
      BlockDeviceMappings:
        - DeviceName: /dev/sda1
          Ebs: {VolumeSize: 100, VolumeType: gp3, Encrypted: true}
  cpu_worker:
    min_workers: 0
    max_workers: 8
    resources: {}
    node_config:
      <<: *node
      InstanceType: c7i.2xlarge
  gpu_worker:
    min_workers: 0
    max_workers: 0  # raise this, up to 4, to use engine.device=cuda
    resources: {}
    node_config:
      <<: *node
      InstanceType: g5.xlarge

# Every node gets this checkout and installs it with the pinned versions.
file_mounts:
  ~/rayrbc: .
cluster_synced_files: []
rsync_exclude: ["**/.git", "**/.venv"]
rsync_filter: [.gitignore]

setup_commands:
  - cloud-init status --wait || true  # until then, it holds apt's lock
  - sudo apt-get update && sudo apt-get install --yes make python3-venv
  - make -C ~/rayrbc .venv
  - if nvidia-smi; then cd ~/rayrbc && .venv/bin/pip install -c requirements.txt -e '.[cuda12]'; fi
  - grep -q rayrbc ~/.bashrc || echo 'export PATH=~/rayrbc/.venv/bin:$PATH' >> ~/.bashrc
  - ~/rayrbc/.venv/bin/rayrbc compile  # on each node, since the code is for its own processor
head_setup_commands:
  - pip install boto3
worker_setup_commands: []

# The dashboard runs any code that it is sent, so it listens on the head's loopback only.
head_start_ray_commands:
  - ray stop
  - >-
    ulimit -n 65536; ray start --head --port=6379 --dashboard-host=127.0.0.1
    --disable-usage-stats --autoscaling-config=~/ray_bootstrap_config.yaml
worker_start_ray_commands:
  - ray stop
  - ulimit -n 65536; ray start --address=$RAY_HEAD_IP:6379 --disable-usage-stats
