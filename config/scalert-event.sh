#!/bin/sh
# SeisComP's event script: leaves a draft in relayd's console for the officer. It sends nothing.
#
# In scalert.cfg:   scripts.event = /path/to/scalert-event.sh
# SeisComP's user must be in the group of relayd's user. What happens goes to the system log.
# These may be set here or in the environment:
#   RELAYD_CONFIG       relayd's config, if it is not /etc/relayd/relayd.toml
#   SEISCOMP_DATABASE   the database for scxmldump, if its own config names none
#   SCALERT_LOCK        a file that this user may write
set -u

# cron restarts scalert with a PATH of /usr/bin and /bin alone, where relayd is not.
PATH=$PATH:/usr/local/bin:/opt/relayd/bin${SEISCOMP_ROOT:+:$SEISCOMP_ROOT/bin}

# scalert gives a sentence, 1 or 0 for new or updated, the event's id, the phases and the magnitude.
event=${3:?usage: $0 SENTENCE IS_NEW EVENT_ID}

draft() {
    # One at a time, so that an old solution cannot overtake a new one.
    flock -w 120 9
    timeout 30 scxmldump --preferred-only --ignore-arrivals --event "$event" \
        ${SEISCOMP_DATABASE:+--database "$SEISCOMP_DATABASE"} |
        timeout 60 relayd compose --quakeml - --to-console
}

# scalert skips an update while this script runs, so the work goes on in the background.
{ draft 9>>"${SCALERT_LOCK:-$HOME/.relayd-scalert.lock}"; } 2>&1 </dev/null |
    logger -t "relayd-scalert" >/dev/null 2>&1 &
