// Whole onboardings on a pooled tier, beside a five-step DBOS workflow on the same PostgreSQL.
const { inTurn, row } = require("../load.cjs");
const rig = require("../rig.cjs");
const { Site } = require("../site.cjs");

module.exports = async () => {
  const [site, url] = [await Site.create("onboarding"), await rig.newDatabase("dbos")];
  await site.serve();
  await site.onboardingRate(200);
  const peer = `${__dirname}/../peers/durable-workflow.cjs`;
  const dbos = async (count, atOnce) => JSON.parse(await rig.output("node", [peer, url, count, atOnce]));

  const rates = await inTurn([() => site.onboardingRate(1500), async () => (await dbos(700, 32)).rate]);
  row("Onboardings", "/s", rates[0], "DBOS", rates[1]);
  const [alone] = await inTurn([() => site.timeOfOnboarding()], 100);
  row("One onboarding alone", " ms", alone, "DBOS", (await dbos(100, 1)).median);
};
