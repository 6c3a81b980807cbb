// Simulates one user's browser, together with the application that sends the user to sign in.
const { createHash, createHmac } = require("node:crypto");
const { formRequest, send } = require("./http.cjs");

const PASSWORD = "correct horse battery staple";
// Nothing listens here. The browser stops when it is redirected to this URL.
const REDIRECT_URI = "http://app.test/callback";
const PKCE_VERIFIER = "v".repeat(43);
const BASE32_ALPHABET = "ABCDEFGHIJKLMNOPQRSTUVWXYZ234567";
const TOTP_PERIOD_MS = 30_000;

function decodeBase32(text) {
  const toBits = (character) => BASE32_ALPHABET.indexOf(character).toString(2).padStart(5, "0");
  const bits = [...text].map(toBits).join("");
  return Buffer.from(bits.match(/.{8}/g).map((byte) => parseInt(byte, 2)));
}

// The TOTP code (RFC 6238) for the current period, or for a later one.
function totpCode(secret, periodsAhead = 0) {
  const period = Math.floor(Date.now() / TOTP_PERIOD_MS) + periodsAhead;
  const counter = period.toString(16).padStart(16, "0");
  const mac = createHmac("sha1", decodeBase32(secret)).update(counter, "hex").digest();
  const offset = mac[19] & 0x0f;
  const number = mac.readUInt32BE(offset) & 0x7fffffff;
  return String(number % 1_000_000).padStart(6, "0");
}

class Browser {
  cookies = new Map();

  constructor(installation, tenantSlug, email) {
    this.installation = installation;
    this.tenantSlug = tenantSlug;
    this.email = email;
  }

  // Sends the request and follows redirects, until a page is shown or the application is reached.
  // Returns the milliseconds that each request took.
  async navigate(request) {
    const times = [];
    while (!request.url.startsWith(REDIRECT_URI)) {
      const cookie = [...this.cookies].map(([name, value]) => `${name}=${value}`).join("; ");
      const start = performance.now();
      const response = await send({ ...request, headers: { ...request.headers, cookie } });
      times.push(performance.now() - start);

      for (const header of response.headers["set-cookie"] ?? []) {
        const [, name, value] = /^(.*?)=([^;]*)/.exec(header);
        this.cookies.set(name, value);
      }
      this.html = response.text;
      if (!response.headers.location) break;
      request = { url: new URL(response.headers.location, request.url).href };
    }
    this.url = new URL(request.url);
    return times;
  }

  // Submits the page's main form with its hidden fields and `values`.
  submit(values) {
    const form = /<form class="stack" method="post" action="(.*?)"(.*?)<\/form>/s.exec(this.html);
    if (!form) throw new Error(`${this.url} shows no form`);
    const [, action, contents] = form;

    const hidden = {};
    for (const [, name, value] of contents.matchAll(/type="hidden" name="(.*?)" value="(.*?)"/g)) {
      hidden[name] = value;
    }
    return this.navigate(formRequest(this.installation.url + action, { ...hidden, ...values }));
  }

  // Starts an authorization code flow and enters the password. Returns the time of each request.
  async enterPassword() {
    const query = new URLSearchParams({
      client_id: "app",
      redirect_uri: REDIRECT_URI,
      response_type: "code",
      scope: "openid email",
      tenant: this.tenantSlug,
      prompt: "login",
      code_challenge_method: "S256",
      code_challenge: createHash("sha256").update(PKCE_VERIFIER).digest("base64url"),
    });
    const url = `${this.installation.url}/oauth/authorize?${query}`;
    const [redirect, loginForm] = await this.navigate({ url });
    const [credentials] = await this.submit({ email: this.email, password: PASSWORD });
    return { redirect, loginForm, credentials };
  }

  async enrolInTotp() {
    await this.enterPassword();
    this.totpSecret = /secret=([A-Z2-7]+)/.exec(this.html)[1];
    await this.submit({ code: totpCode(this.totpSecret) });
  }

  // Signs in and gets tokens. Returns the milliseconds of each phase.
  //
  // A TOTP code works only once, and enrolling has used the current one. So this uses the next
  // period's code, and an enrolled user can sign in only once.
  async signIn() {
    const start = performance.now();
    const times = await this.enterPassword();
    if (this.totpSecret) {
      [times.totp] = await this.submit({ code: totpCode(this.totpSecret, 1) });
    }
    const code = this.url.searchParams.get("code");
    if (!code) throw new Error(`${this.email} was not signed in, and is at ${this.url}`);

    const exchangeStart = performance.now();
    this.tokens = await this.installation.requestTokens({
      grant_type: "authorization_code",
      code,
      redirect_uri: REDIRECT_URI,
      code_verifier: PKCE_VERIFIER,
    });
    const end = performance.now();
    return { ...times, codeExchange: end - exchangeStart, total: end - start };
  }

  async refreshTokens() {
    this.tokens = await this.installation.requestTokens({
      grant_type: "refresh_token",
      refresh_token: this.tokens.refresh_token,
    });
  }
}

module.exports = { Browser, PASSWORD };
