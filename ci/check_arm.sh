#!/bin/sh
# Usage: check_arm.sh [PYTEST_ARGUMENT...]
# On Debian, cross-compiles casewise for 64-bit ARM Linux, and tests it under QEMU.
set -eu
cd "$(dirname "$0")/.."
work=$PWD/build/arm
root=$work/root
. ci/cross.sh
debian_packages gcc-aarch64-linux-gnu libc6-dev-arm64-cross qemu-user

# Debian's Python for ARM is unpacked into a folder, so the system gains no second architecture.
arm_apt() {
  apt-get -qq -o APT::Architecture=arm64 -o APT::Architectures=arm64 -o Dir::State="$work/apt" \
    -o Dir::State::status=/dev/null -o Dir::Cache="$work/apt" -o APT::Sandbox::User=root "$@"
}
if [ ! -x "$work/python" ]; then
  mkdir -p "$work/apt/lists/partial" "$work/apt/archives/partial"
  arm_apt update
  arm_apt install --download-only --no-install-recommends python3 libpython3-dev libgomp1 libstdc++6
  for package in "$work"/apt/archives/*.deb; do dpkg-deb --extract "$package" "$root"; done
  # With -0, sys.executable is this script, so a test can start another Python.
  cat >"$root/usr/bin/python" <<SCRIPT
#!/bin/sh
exec qemu-aarch64 -cpu cortex-a72 -L "$root" -0 "$root/usr/bin/python" "$root/usr/bin/python3" "\$@"
SCRIPT
  chmod +x "$root/usr/bin/python"
  ln -s "$root/usr/bin/python" "$work/python"
fi
version=$("$work/python" -c 'import sysconfig; print(sysconfig.get_python_version())')
packages=$root/usr/lib/python3/dist-packages
wheels "$packages" --python-version "$version" \
  --platform manylinux_2_28_aarch64 --platform manylinux2014_aarch64 polars

cat >"$work/cross.ini" <<INI
[binaries]
c = 'aarch64-linux-gnu-gcc'
strip = 'aarch64-linux-gnu-strip'
cython = 'cython'
python = '$work/python'
[built-in options]
c_args = ['-idirafter', '$root/usr/include']
[host_machine]
system = 'linux'
cpu_family = 'aarch64'
cpu = 'aarch64'
endian = 'little'
INI
build "$packages" -Dopenmp=enabled

[ $# -gt 0 ] || set -- tests/kernels tests/common
"$work/python" -m pytest -q "$@"
