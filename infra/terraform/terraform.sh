#!/bin/sh
# terraform.sh MODULE: a Tenantry provisioner for a Terraform module, with one state per resource.
set -eu

state=$PWD/state/$TENANTRY_RESOURCE_ID
export TF_DATA_DIR="$state/work" TF_VAR_input_file="$TENANTRY_INPUT"
export TF_IN_AUTOMATION=1 TF_INPUT=0 CHECKPOINT_DISABLE=1
cd "$1"

# If the state were lost, Terraform would take a live stack to be gone, so this check stops first.
# Local state only works with one node. With several nodes, use a remote backend with the resource's
# id as its key, and remove this check.
if [ "$TENANTRY_ACTION" != provision ] && [ ! -d "$state" ]; then
  echo "There is no state in $state. Restore it, or create that folder if nothing was made." >&2
  exit 1
fi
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
    ;;
  check)
    managed=$(terraform show -json)
    case $managed in *'"resources":'*) exists=true ;; *) exists=false ;; esac
    echo "{\"exists\": $exists}" >"$TENANTRY_OUTPUT"
    ;;
esac
