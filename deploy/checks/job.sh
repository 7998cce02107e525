# shellcheck shell=bash
# Runs one real job through a coordinator and a router, however they were installed.
# The script that sources it defines `start_program NAME [VARIABLE=VALUE...]`, which runs the
# coordinator or the router in the foreground and leaves its process id in $scratch/NAME/pid.

scratch=$(mktemp -d)
runner_pid=
export ROOT_TOKEN=glpat-check-0123456789abcdef

stop_all() {
    local file
    [[ -z $runner_pid ]] || kill "$runner_pid" 2>/dev/null || true
    for file in "$scratch"/*/pid; do
        [[ ! -s $file ]] || kill "$(<"$file")" 2>/dev/null || true
    done
    # Without its id a program cannot be stopped, and waiting for it would never end.
    for file in "$scratch"/*/pid; do
        [[ ! -s $file ]] || wait
    done
}

free_port() { python3 -c 'import socket; s = socket.create_server(("127.0.0.1", 0)); print(s.getsockname()[1])'; }

# eventually WHAT COMMAND...: waits up to two minutes for the command to succeed.
eventually() {
    local what=$1 deadline=$((SECONDS + 120))
    shift
    until "$@" >/dev/null 2>&1; do
        if ((SECONDS > deadline)); then
            tail -n 20 "$scratch"/*.log
            echo "Gave up waiting for $what." >&2
            return 1
        fi
        sleep 0.5
    done
}

api() { curl -fsS --header "PRIVATE-TOKEN: $ROOT_TOKEN" "$server/api/v4$1" "${@:2}"; }

job_has_succeeded() { api /projects/team%2Fapp/jobs | jq --exit-status '.[0].status == "success"'; }

start_programs() {
    mkdir -p "$scratch/coordinator" "$scratch/router"
    server=http://127.0.0.1:$(free_port) router=http://127.0.0.1:$(free_port) admin=http://127.0.0.1:$(free_port)
    coordinator_env=("CI_COORDINATOR_LISTEN=${server#http://}" "CI_COORDINATOR_ROOT_TOKEN=$ROOT_TOKEN")
    start_program coordinator "${coordinator_env[@]}" >"$scratch/coordinator.log" 2>&1 &
    coordinator_job=$!
    eventually "the coordinator" curl -fs "$server/-/readiness"

    sh deploy/compose/create-runner.sh "$server" "$scratch/token"
    router_env=("CI_ROUTER_URL=$server" "CI_ROUTER_TOKEN=$(<"$scratch/token")")
    router_env+=("CI_ROUTER_LISTEN=${router#http://}" "CI_ROUTER_ADMIN_LISTEN=${admin#http://}")
    start_program router "${router_env[@]}" >"$scratch/router.log" 2>&1 &
    router_job=$!
    eventually "the router" curl -fs "$admin/readyz"
}

# The runner is the official one if GITLAB_RUNNER_BIN names it, started as in the Compose file.
start_runner() {
    if [[ -n ${GITLAB_RUNNER_BIN:-} ]]; then
        CI_SERVER_TOKEN=$(<"$scratch/token") HOME=$scratch "$GITLAB_RUNNER_BIN" run-single --executor=shell \
            --builds-dir="$scratch/builds" --cache-dir="$scratch/cache" --url="$router" >"$scratch/runner.log" 2>&1 &
    else
        cargo build --quiet --locked --bin ci-shell-runner
        "${CARGO_TARGET_DIR:-target}/debug/ci-shell-runner" --url "$router" --token "$(<"$scratch/token")" \
            >"$scratch/runner.log" 2>&1 &
    fi
    runner_pid=$!
}

run_job() {
    local group job
    start_runner
    group=$(api /groups --data name=team --data path=team | jq .id)
    api /projects --data name=app --data path=app --data "namespace_id=$group" >/dev/null
    git init --quiet --initial-branch main "$scratch/app"
    echo 'greet: { script: [cat greeting] }' >"$scratch/app/.gitlab-ci.yml"
    echo 'Hello from the clone' >"$scratch/app/greeting"
    git -C "$scratch/app" add .
    git -C "$scratch/app" -c user.name=check -c user.email=check@example.com commit --quiet --message Greet
    git -C "$scratch/app" push --quiet "http://root:$ROOT_TOKEN@${server#http://}/team/app.git" main
    eventually "the job to succeed" job_has_succeeded
    job=$(api /projects/team%2Fapp/jobs | jq '.[0].id')
    api "/projects/team%2Fapp/jobs/$job/trace" | grep 'Hello from the clone'
}

# Both must end with status 0 on SIGTERM.
stop_programs() {
    kill "$runner_pid" "$(<"$scratch/router/pid")"
    wait "$router_job"
    kill "$(<"$scratch/coordinator/pid")"
    wait "$coordinator_job"
    wait
    runner_pid=
    rm -rf "${scratch:?}"/{router,coordinator,app,token}
}
