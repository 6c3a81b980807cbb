# shellcheck shell=bash
# Prints what Bash would offer if the user typed `tenantry tenant off` and pressed Tab.
# shellcheck source=/dev/null
source completions
COMP_WORDS=(tenantry tenant off)
COMP_CWORD=2
_tenantry tenantry off tenant
echo "${COMPREPLY[@]}"
