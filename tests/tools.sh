# shellcheck shell=bash
# Installs the outside programs that tests and checks use. Source it from the repository's root.
# Debian packages go to the system; Python and npm packages go below target/tools.

TOOLS=$PWD/target/tools
PATH=$TOOLS/bin:$TOOLS/python/bin:$TOOLS/node_modules/.bin:$PATH:/usr/sbin:/sbin
for folder in /usr/lib/postgresql/*/bin; do PATH=$PATH:$folder; done
export PATH

# The programs that could not be installed.
missing=()

has() { command -v "$1" >/dev/null; }

as_root() {
    if [[ $EUID == 0 ]]; then
        "$@"
    elif [[ -t 0 ]]; then
        sudo "$@"
    else
        sudo --non-interactive "$@"
    fi
}

# The tests start servers of their own, so Debian is told not to start the ones that it installs.
apt_install() {
    has apt-get || return 1
    echo "Installing Debian packages: $*" >&2
    # shellcheck disable=SC2016 # The root shell expands these.
    as_root sh -ec '
        policy=/usr/sbin/policy-rc.d
        if [ ! -e $policy ]; then
            trap "rm -f $policy" EXIT
            trap "exit 1" INT TERM
            printf "#!/bin/sh\nexit 101\n" >$policy && chmod +x $policy
        fi
        export DEBIAN_FRONTEND=noninteractive
        apt-get update -qq || true
        apt-get install -qq --yes --no-install-recommends "$@" >/dev/null
    ' sh "$@"
}

pip_install() {
    echo "Installing Python packages: $*" >&2
    if [[ ! -x $TOOLS/python/bin/pip ]]; then
        python3 -m venv "$TOOLS/python" 2>/dev/null ||
            { apt_install python3-venv && /usr/bin/python3 -m venv --clear "$TOOLS/python"; } || return 1
    fi
    "$TOOLS/python/bin/pip" install --quiet --disable-pip-version-check "$@"
}

npm_install() {
    has npm || apt_install npm || return 1
    echo "Installing npm packages: $*" >&2
    npm install --silent --no-audit --no-fund --prefix "$TOOLS" "$@"
}

# need INSTALLER PROGRAM=PACKAGE...: installs the packages of the programs that are absent.
need() {
    local installer=$1 pair packages=()
    shift
    for pair; do
        is_installed "$installer" "${pair%%=*}" || packages+=("${pair#*=}")
    done
    if ((${#packages[@]})) && ! "${installer}_install" "${packages[@]}" && ((${#packages[@]} > 1)); then
        # One package that this system lacks must not cost the others.
        for pair in "${packages[@]}"; do "${installer}_install" "$pair" || true; done
    fi
    for folder in /usr/lib/postgresql/*/bin; do PATH=$PATH:$folder; done
    hash -r
    for pair; do
        is_installed "$installer" "${pair%%=*}" || missing+=("${pair%%=*}")
    done
}

# Python and npm packages are pinned, so a copy elsewhere on PATH does not count.
is_installed() {
    case $1 in
    apt) has "$2" ;;
    pip) [[ -x $TOOLS/python/bin/$2 ]] ;;
    npm) [[ -x $TOOLS/node_modules/.bin/$2 ]] ;;
    esac
}

# Names what is missing. Under CI=true that is a failure.
report_missing() {
    ((${#missing[@]})) || return 0
    echo "Could not install: ${missing[*]}. Whatever needs them is skipped." >&2
    [[ ${CI:-} != true ]]
}
