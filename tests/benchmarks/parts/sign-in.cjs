// Whole sign-ins, from the first redirect to the tokens, beside Argon2id alone; and refreshing.
const { SECONDS, atRate, inParallel, inTurn, percentile, rateOf, row } = require("../load.cjs");
const rig = require("../rig.cjs");
const { Site } = require("../site.cjs");

const BUDGETS = [
  ["redirect", "the first redirect", 50],
  ["loginForm", "the login form", 200],
  ["credentials", "the credential check", 300],
  ["code", "the TOTP check", 100],
  ["token", "redeeming the code", 200],
  ["whole", "a whole sign-in with TOTP", 2000],
];

module.exports = async () => {
  const site = await Site.create("sign_in");
  await site.serve();
  const users = await site.users(32);
  await Promise.all(users.map((user) => user.signIn()));
  await site.settle();
  const hashing = [`${__dirname}/../peers/hashing.py`, "password", SECONDS];
  const [rate, raw] = await inTurn([
    () => rateOf(users, (user) => user.signIn()),
    async () => Number(await rig.output(process.env.PYTHON, hashing)),
  ]);
  row("Password sign-ins", "/s", rate, "Argon2id", raw);
  row("Refresh grants", "/s", await rateOf(users, (user) => user.refresh()));

  const careful = await site.users(400, "strict");
  await inParallel(careful.length, 8, (n) => careful[n].enrol());
  await site.settle();
  const times = await atRate(careful, rate / 2, (user) => user.signIn());
  for (const [phase, name, budget] of BUDGETS) {
    row(`p99 of ${name}`, " ms", percentile(times.map((time) => time[phase]), 99), "budget", budget);
  }
};
