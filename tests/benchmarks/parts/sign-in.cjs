// Measures whole sign-ins, from the first redirect to the tokens, and refresh grants.
const { Installation } = require("../installation.cjs");
const { atFixedRate, closedLoopRate, inParallel } = require("../load.cjs");
const options = require("../options.cjs");
const processes = require("../processes.cjs");
const { printLatencyRow, printRow, ratioAtLeast, repeat } = require("../report.cjs");
const { median, percentile } = require("../statistics.cjs");

// The phases that `Browser.signIn` times, each with its budget for the p99.
const PHASES = [
  { key: "redirect", name: "the first redirect", budgetMs: 50 },
  { key: "loginForm", name: "the login form", budgetMs: 200 },
  { key: "credentials", name: "the credential check", budgetMs: 300 },
  { key: "totp", name: "the TOTP check", budgetMs: 100 },
  { key: "codeExchange", name: "redeeming the code", budgetMs: 200 },
  { key: "total", name: "a whole sign-in with TOTP", budgetMs: 2000 },
];

// Each sign-in hashes a password, so this rate is the most that sign-ins could reach.
async function argon2Rate() {
  const args = [`${__dirname}/../peers/hashing.py`, "password", options.seconds];
  return Number(await processes.run(process.env.PYTHON, args));
}

// Signs in new users with TOTP, `rate` of them a second. Returns the p99 of each phase.
async function p99ByPhase(installation, rate) {
  const users = await installation.createUsers(options.amount(400), "strict");
  await inParallel(users.length, 8, (index) => users[index].enrolInTotp());
  await installation.waitForJobs();

  const signIns = await atFixedRate(users, rate, (user) => user.signIn());
  const p99s = {};
  for (const { key } of PHASES) {
    const times = signIns.map((signIn) => signIn[key]);
    p99s[key] = percentile(times, 99);
  }
  return p99s;
}

module.exports = async () => {
  const installation = await Installation.create("sign_in");
  await installation.startNode();
  const users = await installation.createUsers(options.amount(32));
  // A warm-up, which also gets the extra work of each user's first sign-in out of the way.
  await Promise.all(users.map((user) => user.signIn()));
  await installation.waitForJobs();

  const rates = await repeat(async () => ({
    signIns: await closedLoopRate(users, (user) => user.signIn()),
    argon2: await argon2Rate(),
  }));
  printRow("Password sign-ins", {
    unit: "/s",
    samples: rates.signIns,
    baseline: { name: "Argon2id alone", samples: rates.argon2 },
    target: ratioAtLeast(0.75),
  });

  const { refreshes } = await repeat(async () => ({
    refreshes: await closedLoopRate(users, (user) => user.refreshTokens()),
  }));
  printRow("Refresh grants", { unit: "/s", samples: refreshes });

  const halfPeakRate = median(rates.signIns) / 2;
  const p99s = await repeat(() => p99ByPhase(installation, halfPeakRate));
  for (const { key, name, budgetMs } of PHASES) {
    printLatencyRow(`p99 of ${name}`, p99s[key], budgetMs);
  }
};
