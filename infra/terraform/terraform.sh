#!/bin/sh
# terraform.sh MODULE: a Tenantry provisioner for a Terraform module, with one state per resource.
set -eu

state=$PWD/state/$TENANTRY_RESOURCE_ID
export TF_DATA_DIR="$state/work" TF_VAR_input_file="$TENANTRY_INPUT"
export TF_IN_AUTOMATION=1 TF_INPUT=0 CHECKPOINT_DISABLE=1
cd "$1"

if [ "$TENANTRY_ACTION" = check ] && [ ! -d "$state" ]; then
  echo '{"exists": false}' >"$TENANTRY_OUTPUT"
  exit
fi

# With a remote backend, pass the resource's id as the state's key instead.
mkdir -p "$state"
terraform init -backend-config="path=$state/terraform.tfstate" >/dev/null

case $TENANTRY_ACTION in
  provision | update)
    terraform apply -auto-approve
    terraform output -json tenantry >"$TENANTRY_OUTPUT"
    ;;
  move)
    echo "The stack holds no data, so there is nothing to copy."
    ;;
  deprovision)
    terraform destroy -auto-approve
    rm -r "$state"
    ;;
  check)
    managed=$(terraform state list)
    if [ -n "$managed" ]; then exists=true; else exists=false; fi
    echo "{\"exists\": $exists}" >"$TENANTRY_OUTPUT"
    ;;
esac
