# A cluster on AWS for `ray up cluster/launcher.yaml`. Its nodes share no disk, so give jobs s3:// URIs.
cluster_name: distgini
auth_mode: token
max_workers: 4
idle_timeout_minutes: 5

provider:
  type: aws
  region: us-west-2
  cache_stopped_nodes: false

auth:
  ssh_user: ubuntu

docker:
  image: distgini:gpu  # as you have pushed it to your registry
  container_name: distgini
  worker_run_options: ["--gpus=all"]  # by itself Ray only selects the NVIDIA runtime, which exposes no card

head_node_type: head
available_node_types:
  head:
    resources: {}
    node_config:
      InstanceType: m6i.xlarge
      # CHANGE: an Ubuntu image of your region with Docker and NVIDIA's driver. Ray's default is too old.
      ImageId: &image ami-CHANGE-ME
      # CHANGE: a profile that may use the bucket and start instances, with iam:PassRole on the workers' role.
      IamInstanceProfile: {Name: distgini-head}
      BlockDeviceMappings: &disk
        - DeviceName: /dev/sda1
          Ebs: {VolumeSize: 200}
  gpu:
    min_workers: 0
    max_workers: 4
    resources: {}
    node_config:
      InstanceType: g5.xlarge
      ImageId: *image
      # CHANGE: a profile that may use the bucket. By itself Ray gives workers none.
      IamInstanceProfile: {Name: distgini-worker}
      BlockDeviceMappings: *disk

# The image has everything. Left out, these would default to installing a nightly build of Ray.
setup_commands: []
head_setup_commands: []
worker_setup_commands: []

head_start_ray_commands:
  - ray stop
  - cd /app && ray start --head --port=6379 --object-manager-port=8076 --autoscaling-config=~/ray_bootstrap_config.yaml
worker_start_ray_commands:
  - ray stop
  - cd /app && ray start --address=$RAY_HEAD_IP:6379 --object-manager-port=8076
