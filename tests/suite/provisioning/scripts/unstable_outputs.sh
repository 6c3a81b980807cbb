# shellcheck shell=sh
# Reports different outputs from each run, so it is not safe to repeat.
if when provision; then
  behave
  echo "{\"outputs\": {\"id\": $$}}" >"$TENANTRY_OUTPUT"
  exit
fi
