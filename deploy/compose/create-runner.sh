#!/bin/sh
# create-runner.sh URL FILE: creates the router's runner on a coordinator, once, and keeps its token in FILE.
set -eu
url=$1 file=$2
[ ! -s "$file" ] || exit 0

answer=$(curl -fsS --header "PRIVATE-TOKEN: $ROOT_TOKEN" "$url/api/v4/user/runners" \
    --data runner_type=instance_type --data run_untagged=true --data description=ci-router)
umask 077
printf '%s\n' "$answer" | sed -n 's/.*"token": *"\([^"]*\)".*/\1/p' >"$file"
[ -s "$file" ]
