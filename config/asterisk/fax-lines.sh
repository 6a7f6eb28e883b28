#!/bin/sh
# Writes iaxmodem's settings for COUNT lines that send and one that receives, and prints the
# tables for relayd.toml. The first run also makes the lines' password, in fax-login.conf beside
# this script. Run it as root. Then start fax-line@.service for each line, and reload Asterisk.
#
#   fax-lines.sh COUNT [SETTINGS_FOLDER [DEVICE_FOLDER]]
set -eu

die() { echo "fax-lines.sh: $*" >&2; exit 2; }

count=${1:-} settings=${2:-/etc/iaxmodem} devices=${3:-/dev}
case $count in
    [1-9] | [1-9][0-9]) ;;
    *) die "give the number of lines that send, from 1 to 99, as in: fax-lines.sh 8" ;;
esac
[ -d "$settings" ] || die "$settings does not exist; install iaxmodem first"

umask 077
here=$(dirname "$0")
login=$here/fax-login.conf
if [ ! -s "$login" ]; then
    random=$(od -An -N12 -tx1 /dev/urandom | tr -d ' ')
    printf '[fax-out](sending-line)\nsecret = %s\n' "${random:?}" >"$login"
    chown --reference="$here/centre.conf" "$login"
    chmod 640 "$login"
fi
secret=$(sed -n 's/^secret = //p' "$login")

# "nodaemon" keeps iaxmodem's own service from starting the lines, which it would do all at once.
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
nodaemon
EOF
}

write_line ttyIAXin 4570 fax-in none
for n in $(seq "$count"); do
    write_line "ttyIAX$n" $((4570 + n)) fax-out "$secret"
    printf '[[fax.modems]]\ndevice = "%s"\n' "$devices/ttyIAX$n"
done
