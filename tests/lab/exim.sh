#!/bin/bash
# Unpacks Debian's Exim outside the checkout, once. It cannot be installed beside Postfix.
# Its libraries must be installed: .ci/run lists them. RELAYD_LAB_EXIM chooses another folder.
set -euo pipefail

folder=${RELAYD_LAB_EXIM:-/tmp/lab/exim}

mkdir -p "$folder"
# The tests run it as root, so it must not be someone else's file in /tmp.
[[ -O $folder && -O $folder/.. ]] || { echo "exim.sh: $folder is someone else's" >&2; exit 1; }
if [[ ! -x $folder/usr/sbin/exim4 ]]; then
    cd "$folder"
    fetch() { apt-get download -qq -o APT::Sandbox::User="$(id -un)" exim4-daemon-light; }
    fetch || { apt-get update -qq && fetch; }
    dpkg-deb --extract exim4-daemon-light_*.deb .
    rm exim4-daemon-light_*.deb
    chmod u-s usr/sbin/exim4
fi
