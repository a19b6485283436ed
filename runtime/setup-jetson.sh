#!/usr/bin/env bash
# Installs edgehsi from this checkout on a Jetson with JetPack 6 or newer, with its service.
# It starts nothing, and can be run again to upgrade:  sudo runtime/setup-jetson.sh
set -euo pipefail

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

# JetPack's tensorrt is a system package, and pycuda compiles against its CUDA.
python3 -m venv --system-site-packages "$venv"
export CUDA_ROOT=/usr/local/cuda
export PATH=$CUDA_ROOT/bin:$PATH
"$venv/bin/pip" install --upgrade pip
"$venv/bin/pip" install "${checkout}[jetson,mavlink,geo]"
ln -sf "$venv/bin/edgehsi" /usr/local/bin/edgehsi

groupadd --force --system render
id edgehsi >/dev/null 2>&1 || useradd --system --home-dir "$home" --groups video,render,dialout edgehsi
install -d -o edgehsi -g edgehsi "$home"
[ -e "$home/flight.yaml" ] ||
  install -m 644 -o edgehsi -g edgehsi "$checkout/runtime/specim-fx10.yaml" "$home/flight.yaml"
install -m 644 "$checkout/runtime/edgehsi.service" /etc/systemd/system/
systemctl daemon-reload

sudo -u edgehsi "$venv/bin/edgehsi" doctor --disk "$home"
echo "Next: set the power mode, copy a bundle to $home/bundle and edit $home/flight.yaml. See docs/jetson.md."
