# shellcheck shell=sh
# Saves what the script was given, and prints three secrets and one plain setting to its log.
env >environment
cp "$TENANTRY_INPUT" input
echo "key-of-$TENANTRY_RESOURCE_ID $TOKEN $INLINE $REGION"
