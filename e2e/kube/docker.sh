#!/usr/bin/env bash
# Stands in for docker beside the cluster of cluster.sh, where no registry can be reached. It
# builds with buildah from this machine's Go, and pushes an image by loading it into each node.
set -euo pipefail

base=golang:1.26
case $1 in
build)
  shift
  if ! buildah inspect --type image $base >/dev/null 2>&1; then
    root=$(mktemp -d -p "$DIR")
    mkdir -m 1777 "$root/tmp"
    for folder in bin lib lib64; do ln -s "usr/$folder" "$root/$folder"; done
    container=$(buildah from scratch)
    buildah copy --quiet "$container" "$root" /
    buildah config --env "PATH=$(go env GOROOT)/bin:/usr/bin" --env "GOMODCACHE=$(go env GOMODCACHE)" \
      --env "GOCACHE=$(go env GOCACHE)" --env GOPROXY=off --env GOTOOLCHAIN=local "$container"
    buildah commit --quiet --rm "$container" $base
  fi
  mounts=(--volume /usr:/usr:ro)
  for folder in $(go env GOROOT GOMODCACHE GOCACHE); do mounts+=(--volume "$folder:$folder"); done
  buildah bud --quiet --pull-never --network none "${mounts[@]}" "$@"
  ;;
push)
  archive=$(mktemp -u -p "$DIR")
  buildah push --quiet "$2" "docker-archive:$archive:$2"
  for socket in "$DIR"/node-*/containerd.sock; do
    ctr --address "$socket" --namespace k8s.io images import --local "$archive" >/dev/null
  done
  rm "$archive"
  ;;
*)
  echo "this docker can only build and push" >&2
  exit 2
  ;;
esac
