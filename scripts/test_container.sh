#!/bin/sh
# Builds the CPU image and runs the demo in it, without a container engine or a registry.
# Needs root, buildah and debootstrap. Leaves nothing behind.
#   ROOTFS    a folder that debootstrap has filled, to save that step
#   MIRROR    a Debian mirror, if not debootstrap's own choice
#   PIP_CERT  the certificate authorities that pip needs, if not the usual ones
set -eu
cd "$(dirname "$0")/.."

scratch=$(mktemp -d)
trap 'rm -rf --one-file-system "$scratch"' EXIT
trap 'exit 1' INT TERM
chmod 755 "$scratch"
export BUILDAH_ISOLATION=chroot
buildah() {
    command buildah --root "$scratch/root" --runroot "$scratch/run" --storage-driver vfs "$@"
}

if [ -z "${ROOTFS:-}" ]; then
    ROOTFS=$scratch/debian
    debootstrap --variant=minbase bookworm "$ROOTFS" ${MIRROR:+"$MIRROR"}
fi
base=$(buildah from scratch)
buildah add --quiet "$base" "$ROOTFS" /
buildah config --env PATH=/usr/sbin:/usr/bin "$base"
buildah commit --quiet --rm "$base" srstac-base

set -- --pull-never --target cpu --build-arg BASE=srstac-base --tag srstac
if [ -n "${PIP_CERT:-}" ]; then
    set -- "$@" --volume "$PIP_CERT:/run/pip.crt:ro" --build-arg PIP_CERT=/run/pip.crt
fi
buildah bud "$@" .

container=$(buildah from --pull-never srstac)
buildah run "$container" -- sh -euxc '
    test "$(id -u)" = 10001
    test ! -w /opt/srstac
    test ! -e /opt/srstac/bin/pytest
    srstac demo --out demo
    test -s demo/before-after.png
    dask worker --help > /dev/null'
buildah images srstac
