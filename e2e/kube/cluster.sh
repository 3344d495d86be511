#!/usr/bin/env bash
# Starts Kubernetes, with its files in $DIR. It must run as root in network, mount, UTS and
# PID namespaces of its own: ending their first process then ends the cluster.
set -euo pipefail

if [ -n "$(ip -oneline address)" ]; then
  echo "this needs a network namespace of its own; run: go test -tags kube ./e2e/kube" >&2
  exit 2
fi

control=10.10.0.1
kubeconfig=$DIR/kubeconfig

daemon() {
  local log=$1
  shift
  "$@" >>"$DIR/logs/$log.log" 2>&1 &
  echo $! >"$DIR/logs/$log.pid"
}

await() {
  for _ in $(seq 600); do
    "$@" >/dev/null 2>&1 && return
    sleep 0.2
  done
  "$@"
}

# hide gives this mount namespace its own copy of the folders that the programs write to.
hide() {
  mount --make-rprivate /
  mount --make-rshared /
  mount -t tmpfs tmpfs /run
  for folder in lib log tmp; do
    mkdir -p "$1/$folder"
    mount --bind "$1/$folder" /var/$folder
  done
  ip link set lo up
  echo 1 >/proc/sys/net/ipv4/ip_forward
}

control_plane() {
  mkdir -p "$DIR"/{logs,control}
  hide "$DIR/control"
  # The kubelet would change these for the whole machine, unless it finds them as it likes.
  for setting in vm/overcommit_memory=1 vm/panic_on_oom=0 kernel/panic=10 kernel/panic_on_oops=1 \
    kernel/keys/root_maxkeys=1000000 kernel/keys/root_maxbytes=25000000; do
    file=$(mktemp -p "$DIR/control")
    echo "${setting#*=}" >"$file"
    mount --bind "$file" "/proc/sys/${setting%=*}"
  done
  ip link add nodes type bridge
  ip address add $control/24 dev nodes
  ip link set nodes up

  cd "$DIR/control"
  openssl ecparam -name prime256v1 -genkey -noout -out accounts.key
  token=$(openssl rand -hex 16)
  echo "$token,admin,admin,system:masters" >tokens.csv
  cat >"$kubeconfig" <<END
apiVersion: v1
kind: Config
clusters: [{name: test, cluster: {server: "https://$control:6443", certificate-authority: "$PWD/apiserver.crt"}}]
users: [{name: admin, user: {token: "$token"}}]
contexts: [{name: test, context: {cluster: test, user: admin}}]
current-context: test
END
  chmod 600 "$kubeconfig"
  daemon etcd flatdfs etcd --dir etcd
  daemon apiserver kube-apiserver --etcd-servers=http://127.0.0.1:2379 --cert-dir="$PWD" --advertise-address=$control \
    --service-cluster-ip-range=10.96.0.0/16 --token-auth-file=tokens.csv --authorization-mode=RBAC --allow-privileged \
    --service-account-issuer=https://kubernetes.default.svc --service-account-key-file=accounts.key \
    --service-account-signing-key-file=accounts.key --kubelet-preferred-address-types=InternalIP
  await kubectl --kubeconfig="$kubeconfig" get --raw /readyz
  daemon controllers kube-controller-manager --kubeconfig="$kubeconfig" --leader-elect=false --secure-port=0 \
    --service-account-private-key-file=accounts.key --root-ca-file=apiserver.crt --flex-volume-plugin-dir="$PWD/flex"
  daemon scheduler kube-scheduler --kubeconfig="$kubeconfig" --leader-elect=false --secure-port=0
  # Names are cached for as long as in a cluster from kubeadm.
  cat >Corefile <<END
.:53 {
  kubernetes cluster.local {
    kubeconfig $kubeconfig
    ttl 30
  }
}
END
  daemon dns coredns

  for n in $(seq "$NODES"); do
    mkdir -p "$DIR/node-$n"
    mkfifo "$DIR/node-$n/linked"
    daemon "node-$n" unshare --net --mount --uts bash "$0" "$n"
    pid=$(cat "$DIR/logs/node-$n.pid")
    await test -e "$DIR/node-$n/unshared"
    ip link add "node-$n" type veth peer name eth0 netns "$pid"
    ip link set "node-$n" master nodes up
    ip route add "10.20.$n.0/24" via "10.10.0.1$n"
    echo >"$DIR/node-$n/linked"
  done
  for n in $(seq "$NODES"); do
    await kubectl --kubeconfig="$kubeconfig" wait --for=condition=Ready --timeout=1s "node/node-$n"
  done
}

node() {
  local n=$1 name=node-$1 address=10.10.0.1$1
  cd "$DIR/$name"
  hide "$PWD"
  hostname "$name"
  touch unshared
  read -r <linked
  ip address add "$address/24" dev eth0
  ip link set eth0 up
  ip route add default via $control
  for other in $(seq "$NODES"); do
    [ "$other" = "$n" ] || ip route add "10.20.$other.0/24" via "10.10.0.1$other"
  done

  mkdir cni
  cat >cni/pods.conflist <<END
{"cniVersion": "1.0.0", "name": "pods", "plugins": [
  {"type": "ptp", "ipam": {"type": "host-local", "subnet": "10.20.$n.0/24", "routes": [{"dst": "0.0.0.0/0"}]}}]}
END
  cat >containerd.toml <<END
version = 3
imports = []
grpc.address = "$PWD/containerd.sock"
[plugins."io.containerd.internal.v1.opt"]
  path = "$PWD/opt"
[plugins."io.containerd.cri.v1.images"]
  pinned_images.sandbox = "localhost/probe:0.1.0"
[plugins."io.containerd.cri.v1.runtime"]
  restrict_oom_score_adj = true
  cni = {bin_dirs = ["/usr/lib/cni"], conf_dir = "$PWD/cni"}
END
  cat >kubelet.yaml <<END
apiVersion: kubelet.config.k8s.io/v1beta1
kind: KubeletConfiguration
containerRuntimeEndpoint: unix://$PWD/containerd.sock
authentication: {anonymous: {enabled: true}, webhook: {enabled: false}}
authorization: {mode: AlwaysAllow}
clusterDNS: [$control]
clusterDomain: cluster.local
resolvConf: ""
volumePluginDir: $PWD/flex
failCgroupV1: false
failSwapOn: false
cgroupDriver: cgroupfs
cgroupsPerQOS: false
enforceNodeAllocatable: []
oomScoreAdj: 0
volumeStatsAggPeriod: 5s
evictionHard: {memory.available: 100Mi}
imageGCHighThresholdPercent: 100
END
  daemon "$name-containerd" containerd --config containerd.toml
  await ctr --address "$PWD/containerd.sock" version
  daemon "$name-kubelet" kubelet --config=kubelet.yaml --kubeconfig="$kubeconfig" --node-ip="$address" \
    --node-labels="topology.kubernetes.io/zone=zone-$n"
  daemon "$name-proxy" kube-proxy --kubeconfig="$kubeconfig" --proxy-mode=iptables --oom-score-adj=0 \
    --conntrack-max-per-core=0 --conntrack-tcp-timeout-established=0 --conntrack-tcp-timeout-close-wait=0
  wait
}

if [ $# = 0 ]; then control_plane; else node "$1"; fi
