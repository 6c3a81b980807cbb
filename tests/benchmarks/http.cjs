// Builds and sends single HTTP requests.
//
// A request is an object `{ url, headers, body }`. It is a POST if it has a body, and else a GET.
const http = require("node:http");

// The secret of every client in config/tenantry.toml and in peers/token-server.cjs.
const CLIENT_SECRET = "bench-secret";

const agent = new http.Agent({ keepAlive: true });

function basicAuth(clientId, secret = CLIENT_SECRET) {
  return { authorization: `Basic ${btoa(`${clientId}:${secret}`)}` };
}

function formRequest(url, fields, headers) {
  return {
    url,
    headers: { ...headers, "content-type": "application/x-www-form-urlencoded" },
    body: String(new URLSearchParams(fields)),
  };
}

// Returns `{ status, headers, text }`. Throws on a 4xx or 5xx status, and follows no redirects.
function send({ url, headers, body }) {
  return new Promise((resolve, reject) => {
    const method = body ? "POST" : "GET";
    const request = http.request(url, { agent, headers, method }, (response) => {
      let text = "";
      response.setEncoding("utf8");
      response.on("data", (chunk) => (text += chunk));
      response.on("end", () => {
        const status = response.statusCode;
        if (status >= 400) {
          reject(new Error(`${url}: ${status} ${text}`));
        } else {
          resolve({ status, headers: response.headers, text });
        }
      });
    });
    request.on("error", reject);
    request.end(body);
  });
}

async function sendForJson(request) {
  const { text } = await send(request);
  return JSON.parse(text);
}

module.exports = { basicAuth, formRequest, send, sendForJson };
