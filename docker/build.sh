#!/usr/bin/env bash
# Builds the image, and runs its command with `--backend numpy --quick`.
#
#   docker/build.sh [12|13] [FOLDER FOR THE RESULTS]
#
# It uses Docker or Podman. With neither, it needs root, buildah and mmdebstrap, and builds on a stand-in for the base:
# a bare Debian 13. That tests every line of the Dockerfile but the base itself, and the image is not kept.
set -euo pipefail
cuda=${1:-13}
[[ $cuda == 12 || $cuda == 13 ]] || { echo "The CUDA version must be 12 or 13, not $cuda." >&2 && exit 2; }
mkdir -p "${2:-results}"
results=$(cd "${2:-results}" && pwd)
cd "$(dirname "$0")/.."
image=gpuproj:cuda$cuda
build=(--file docker/Dockerfile --build-arg "CUDA=$cuda" --tag "$image" .)
check=(--backend numpy --quick)
as_caller=(--user "$(id -u)" --volume "$results:/results")

for engine in docker podman; do
    # The client alone may be installed, with no engine behind it.
    if "$engine" info >/dev/null 2>&1; then
        [[ $engine == podman && $(id -u) != 0 ]] && as_caller+=(--userns keep-id)
        "$engine" build "${build[@]}"
        "$engine" run --rm "${as_caller[@]}" "$image" "${check[@]}"
        echo "Built $image with $engine, and ran it on NumPy."
        exit
    fi
done

if [[ $(id -u) != 0 ]] || ! command -v buildah >/dev/null || ! command -v mmdebstrap >/dev/null; then
    echo "This needs Docker or Podman, or else root and: apt-get install buildah mmdebstrap" >&2
    exit 1
fi
scratch=$(mktemp -d)
trap 'rm -rf --one-file-system "$scratch"' EXIT
chmod go+x "$scratch"
export BUILDAH_ISOLATION=chroot
# A store of its own, so that the stand-in is never taken for the real base.
buildah() { command buildah --root "$scratch/store" --runroot "$scratch/run" --storage-driver vfs "$@"; }

base=$scratch/base
mmdebstrap --quiet --variant apt --include passwd,ca-certificates trixie "$base"
# pip trusts what this machine trusts, and uses its index.
cp /etc/ssl/certs/ca-certificates.crt "$base/etc/pip-certificates.crt"
index=${PIP_INDEX_URL:-$(python3 -m pip config get global.index-url 2>/dev/null || true)}
printf '[global]\ncert = /etc/pip-certificates.crt\n%s\n' "${index:+index-url = $index}" >"$base/etc/pip.conf"
container=$(buildah from scratch)
buildah add --quiet "$container" "$base" /
buildah config --env PATH=/usr/sbin:/usr/bin "$container"
buildah commit --quiet --rm "$container" stand-in
awk '$1 == "FROM" && $3 == "AS" { print $2 }' docker/Dockerfile | while read -r name; do buildah tag stand-in "$name"; done

buildah build --pull-never --skip-unused-stages=false "${build[@]}"
# `buildah run` does not use the entry point by itself.
read -r -a command < <(buildah inspect --type image --format '{{range .OCIv1.Config.Entrypoint}}{{.}} {{end}}' "$image" && echo)
container=$(buildah from --pull-never "$image")
# As the image's own user, who has no right to the caller's folder.
buildah run "$container" -- "${command[@]}" "${check[@]}"
cp -r "$(buildah mount "$container")/results/." "$results"
echo "Built $image with buildah on a stand-in base, and ran it on NumPy."
