"""Runs localstripe. Arguments: PORT WEBHOOK_URL.

localstripe's own command cannot be used, because it listens on every interface and saves its state
to a fixed path.
"""

import sys

from aiohttp import web
from localstripe import resources, server, webhooks

port, webhook_url = sys.argv[1:]

resources.Store.dump_to_disk = lambda _: None
webhooks.register_webhook("tenantry", webhook_url, "whsec_test", None)
web.run_app(server.app, host="127.0.0.1", port=int(port))
