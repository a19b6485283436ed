#!/usr/bin/env bash
# Installs edgehsi from this checkout on a Jetson with JetPack 6 or newer, with its service.
# It starts nothing, and can be run again to upgrade:  sudo runtime/setup-jetson.sh
set -euo pipefail
umask 022 # the service's user must be able to read what is installed

checkout=$(realpath "$(dirname "$0")/..")
venv=/opt/edgehsi
home=/var/lib/edgehsi

fail() {
  echo "error: $1" >&2
  exit 1
}

[ -f /etc/nv_tegra_release ] || fail "this is not a Jetson. On a workstation, run: pip install '.[train]'"
[ "$(id -u)" -eq 0 ] || fail "it installs packages and a service. Run it with sudo."

apt-get update
apt-get install --yes nvidia-jetpack python3-venv python3-dev build-essential libaravis-0.8-0

# With the usual limit on a socket's buffer, nearly every frame of a GigE camera is damaged.
echo "net.core.rmem_max = 33554432" >/etc/sysctl.d/60-edgehsi.conf
sysctl --load /etc/sysctl.d/60-edgehsi.conf
# Let the service open a USB3 Vision camera, whose interfaces are of class ef, subclass 05.
echo 'SUBSYSTEM=="usb", ENV{ID_USB_INTERFACES}=="*:ef05*", GROUP="video", MODE="0660"' \
  >/etc/udev/rules.d/60-edgehsi.rules
udevadm control --reload

# The venv is closed to the system's packages, some of which are built for another NumPy.
# Only JetPack's tensorrt is linked in, since pip has no build of it for a Jetson.
/usr/bin/python3 -m venv "$venv"
packages=$("$venv/bin/python" -I -c 'import sysconfig; print(sysconfig.get_path("purelib"))')
tensorrt=$(/usr/bin/python3 -I -c 'import importlib.util as u; print(u.find_spec("tensorrt").origin)' 2>/dev/null) ||
  fail "JetPack's tensorrt is not installed for /usr/bin/python3. Run: sudo apt install python3-libnvinfer"
find "$packages" -maxdepth 1 -type l -name 'tensorrt*' -delete
ln -s -t "$packages" "$(dirname "$(dirname "$tensorrt")")"/tensorrt*

# pip builds in the folder that it is given. In the checkout it would leave files that belong to
# root, and would install deleted modules again from them. So it gets a fresh copy.
copy=$(mktemp -d)
trap 'rm -rf "$copy"' EXIT
tar -C "$checkout" -c --exclude='*.so' --exclude=__pycache__ \
  edgehsi pyproject.toml setup.py MANIFEST.in README.md | tar -C "$copy" -x --no-same-owner

# pycuda compiles against JetPack's CUDA.
export CUDA_ROOT=/usr/local/cuda
export PATH=$CUDA_ROOT/bin:$PATH
"$venv/bin/pip" install --upgrade pip
"$venv/bin/pip" install "${copy}[jetson,mavlink,geo]"
ln -sf "$venv/bin/edgehsi" /usr/local/bin/edgehsi

groupadd --force --system render
id edgehsi >/dev/null 2>&1 || useradd --system --home-dir "$home" --groups video,render,dialout edgehsi
install -d -o edgehsi -g edgehsi "$home"
[ -e "$home/flight.yaml" ] ||
  install -m 644 -o edgehsi -g edgehsi "$checkout/runtime/specim-fx10.yaml" "$home/flight.yaml"
install -m 644 "$checkout/runtime/edgehsi.service" /etc/systemd/system/
systemctl daemon-reload

cd "$home"
sudo -u edgehsi "$venv/bin/edgehsi" doctor --disk "$home"
echo "Next: copy a bundle to $home/bundle, edit $home/flight.yaml and prove the board. See docs/jetson.md."
