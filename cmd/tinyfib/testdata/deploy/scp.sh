#!/bin/bash
# Stands in for `scp FLAGS FILE... root@NODE:`.
set -eu
node=${*: -1}
node=${node#root@}
exec cp "${@:1:$#-1}" "/run/shared/home/${node%:}/"
