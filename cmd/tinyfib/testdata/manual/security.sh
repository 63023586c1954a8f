# shellcheck shell=bash
mkdir /etc/tinyfib/certs
before() { [[ $1 != 'tinyfib status'* ]] || await says 'connected as "h1"' sh -c 'tinyfib status 2>&1'; }
verify() { says revoked tinyfib certs list; }
