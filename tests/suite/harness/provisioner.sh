#!/bin/sh
# The start of every provisioner script in the tests. The harness appends the test's own lines,
# and then a call to `behave`.
set -eu

# Each call adds a line to the file `calls`, and each resource is a folder in `made`.
echo "$TENANTRY_RESOURCE_NAME $TENANTRY_ACTION $TENANTRY_PLACEMENT $TENANTRY_TENANT_SLUG" >>calls
home=made/$TENANTRY_RESOURCE_ID

# when ACTION: succeeds if Tenantry has called the script for this action.
when() {
  [ "$TENANTRY_ACTION" = "$1" ]
}

# wait_for FILE: blocks until the test creates the file, or exits if the site has been deleted.
wait_for() {
  until [ -e "$1" ]; do
    [ -e tenantry.toml ] || exit 1
    sleep 0.02
  done
}

# behave: does what a correct provisioner does for the current action.
behave() {
  case $TENANTRY_ACTION in
    provision | update)
      mkdir -p "$home"
      echo "{\"outputs\": {\"home\": \"$home\", \"at\": \"$TENANTRY_VERSION\"},
             \"secrets\": {\"key\": \"key-of-$TENANTRY_RESOURCE_ID\"}}" >"$TENANTRY_OUTPUT"
      ;;
    deprovision)
      rm -rf "$home"
      ;;
    check)
      if [ -e "$home" ]; then exists=true; else exists=false; fi
      echo "{\"exists\": $exists}" >"$TENANTRY_OUTPUT"
      ;;
  esac
}
