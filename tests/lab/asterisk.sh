#!/bin/bash
# Unpacks Asterisk and its libraries outside the checkout, once, and prints the folder.
#
#   asterisk.sh          fetch it unless it is there (about 100 MB down, 270 MB unpacked)
#   asterisk.sh --find   only print the folder; the status is 1 if it is not there
#
# Debian 12 and 13 have no Asterisk, so it comes from the unstable suite of this host's mirror.
# Nothing is installed, and no package script runs. FOLDER/asterisk starts it with its own libc.
# RELAYD_LAB_ASTERISK chooses another folder.
set -euo pipefail

folder=${RELAYD_LAB_ASTERISK:-/tmp/lab/ast}

is_there() {  # the tests run it as root, so it must not be someone else's file in /tmp
    [[ -O $folder && -O $folder/.. && -O $folder/asterisk ]] && "$folder/asterisk" -V &>/dev/null
}

find_mirror() {
    local release
    release=$(. /etc/os-release && echo "$VERSION_CODENAME")
    apt-get indextargets --format '$(REPO_URI)' "Codename: $release" | sed -n 1p
}

fetch() {
    local mirror apt=$folder/apt libraries loader
    mirror=$(find_mirror)
    [[ $mirror ]] || { apt-get update -qq && mirror=$(find_mirror); }
    [[ $mirror ]] || { echo "asterisk.sh: no Debian mirror is known" >&2; exit 1; }
    rm -rf "$apt" "$folder/root" "$folder/asterisk"
    mkdir -p "$apt"/{lists/partial,archives/partial,none} "$folder/root"
    touch "$apt/status"
    echo "deb [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] $mirror sid main" >"$apt/list"
    local private=(
        -qq -o "Dir::Etc::SourceList=$apt/list" -o "Dir::Etc::SourceParts=$apt/none"
        -o "Dir::State::Lists=$apt/lists" -o "Dir::State::Status=$apt/status" -o "Dir::Cache=$apt"
    )
    apt-get "${private[@]}" update
    apt-get "${private[@]}" install -y --download-only --no-install-recommends asterisk asterisk-modules
    for package in "$apt"/archives/*.deb; do dpkg-deb --extract "$package" "$folder/root"; done
    rm -rf "$apt"
    libraries=$(dirname "$folder"/root/usr/lib/*/libc.so.6)
    loader=("$libraries"/ld-linux*.so.*)
    cat >"$folder/asterisk" <<EOF
#!/bin/sh
exec "${loader[0]}" --library-path "$libraries:$folder/root/usr/lib" "$folder/root/usr/sbin/asterisk" "\$@"
EOF
    chmod +x "$folder/asterisk"
}

if [[ ${1:-} != --find ]] && ! is_there; then
    mkdir -p "$folder"
    [[ -O $folder && -O $folder/.. ]] || { echo "asterisk.sh: $folder is someone else's" >&2; exit 1; }
    exec 9>"$folder/lock"
    flock 9
    is_there || fetch >&2
fi
is_there && echo "$folder"
