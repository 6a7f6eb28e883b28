#!/bin/sh
# Writes iaxmodem's settings for COUNT lines that send and one that receives, and prints the
# tables for relayd.toml. Run it as root, from the folder that holds centre.conf or by its path.
#
#   fax-lines.sh COUNT [SETTINGS_FOLDER [DEVICE_FOLDER]]
set -eu

die() { echo "fax-lines.sh: $*" >&2; exit 2; }

count=${1:-} settings=${2:-/etc/iaxmodem} devices=${3:-/dev}
case $count in
    [1-9] | [1-9][0-9]) ;;
    *) die "give the number of lines that send, from 1 to 99, as in: fax-lines.sh 8" ;;
esac
centre=$(dirname "$0")/centre.conf
secret=$(sed -n 's/^secret *= *\([^;[:space:]]*\).*/\1/p' "$centre")
case $secret in
    "" | *[!A-Za-z0-9]*) die "set secret in $centre to a password of letters and digits" ;;
esac

write_line() {  # name, UDP port, login, password
    cat >"$settings/$1" <<EOF
device $devices/$1
owner uucp:dialout
mode 660
port $2
refresh 0
server 127.0.0.1
peername $3
secret $4
codec slinear
nojitterbuffer
EOF
}

umask 077
write_line ttyIAXin 4570 fax-in none
for n in $(seq "$count"); do
    write_line "ttyIAX$n" $((4570 + n)) fax-out "$secret"
    printf '[[fax.modems]]\ndevice = "%s"\n' "$devices/ttyIAX$n"
done
