# shellcheck shell=bash
# Sourced by the scripts that need third-party software. Installing needs Debian and root or sudo.
set -euo pipefail

CACHE=${XDG_CACHE_HOME:-$HOME/.cache}/tenantry
VENV=$CACHE/venv
mkdir -p "$CACHE"

# launcher "$@": takes PORT and DIR from a launcher's arguments, and creates DIR.
launcher() {
  if (($# < 2)); then
    echo "usage: ${0##*/} PORT DIR" >&2
    exit 2
  fi
  # shellcheck disable=SC2034
  PORT=$1
  DIR=$(realpath -m "$2")
  mkdir -p "$DIR"
}

# need_apt PACKAGE...: installs those that are missing.
need_apt() {
  local package missing=() as_root=()
  for package; do
    if [[ $(dpkg-query -Wf '${db:Status-Status}' "$package" 2>/dev/null) != installed ]]; then
      missing+=("$package")
    fi
  done
  ((${#missing[@]} > 0)) || return 0
  ((EUID == 0)) || as_root=(sudo)
  local apt=("${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=600)
  "${apt[@]}" update >&2
  "${apt[@]}" install -y --no-install-recommends "${missing[@]}" >&2
}

# need_pip NAME==VERSION: installs it into $VENV, once.
need_pip() (
  exec 9>"$CACHE/pip.lock"
  flock 9
  [[ ! -e $VENV/.has-$1 ]] || return 0
  need_apt python3-venv
  [[ -x $VENV/bin/pip ]] || /usr/bin/python3 -m venv "$VENV"
  "$VENV/bin/pip" install --quiet --disable-pip-version-check "$1" >&2
  touch "$VENV/.has-$1"
)

# need_npm NAME@VERSION: installs it into $CACHE/node, once.
need_npm() (
  exec 9>"$CACHE/npm.lock"
  flock 9
  local marker=$CACHE/node/.has-${1//\//-}
  [[ ! -e $marker ]] || return 0
  command -v npm >/dev/null || need_apt npm
  npm install --prefix "$CACHE/node" --silent --no-audit --no-fund "$1" >&2
  touch "$marker"
)

# need_conda NAME=VERSION: installs it from conda-forge into $CACHE/conda/NAME, once.
need_conda() (
  exec 9>"$CACHE/conda.lock"
  flock 9
  local prefix=$CACHE/conda/${1%%=*}
  [[ ! -e $prefix/.has-$1 ]] || return 0
  if ! command -v micromamba >/dev/null; then
    echo "$1 comes from conda-forge: put micromamba on PATH" >&2
    return 1
  fi
  rm -rf "$prefix"
  micromamba create --quiet --yes --prefix "$prefix" --override-channels --channel conda-forge "$1" >&2
  touch "$prefix/.has-$1"
)
