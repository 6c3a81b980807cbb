"""Runs scim2-tester against a SCIM endpoint. Arguments: URL TOKEN."""

import sys

from httpx2 import Client
from scim2_client.engines.httpx2 import SyncSCIMClient
from scim2_tester import check_server

url, token = sys.argv[1:]
http = Client(base_url=url, headers={"Authorization": f"Bearer {token}"}, timeout=60)
results = check_server(SyncSCIMClient(http), seed=1)

not_passed = [result for result in results if result.status.name != "SUCCESS"]
for result in not_passed:
    print(result.status.name, result.title, result.reason)
print(len(results) - len(not_passed))
