# shellcheck shell=sh
# Creates the file `overlap` if two runs are ever alive at the same time.
mkdir running || {
  touch overlap
  exit 1
}

# The first run never ends by itself, and is slow to exit after SIGTERM, as Terraform is.
if mkdir first; then
  trap 'sleep 9; rmdir running; exit 1' TERM
  echo $$ >pid
  wait_for never
fi
rmdir running
