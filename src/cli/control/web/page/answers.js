// What an owner asks first, each with its answer.

/** @import { Picture, Status } from "./types.d.ts" */
import { element, find, percent, setChildren, size } from "./text.js";

/** @typedef {["good" | "busy" | "bad" | "", string, ...string[]]} Answer Its tone, headline and details. */

/** @param {number} seconds */
function ago(seconds) {
  const units = /** @type {const} */ ([[86400, "day"], [3600, "hour"], [60, "minute"]]);
  const unit = units.find(([length]) => seconds >= length);
  return unit ? new Intl.RelativeTimeFormat("en").format(-Math.floor(seconds / unit[0]), unit[1]) : "just now";
}

/** @param {Picture} picture @returns {Answer} */
function safety({ status, lost_ranges: lost, advice }) {
  if (lost > 0) return ["bad", "Some is lost"];
  if (status.state === "offline") return ["bad", "It is out of reach", "It returns when its disks do."];
  const count = status.parity_libraries;
  const margin = `Any ${count === 1 ? "one library" : `${count} libraries`} may be lost.`;
  const others = status.libraries.filter((_, number) => number !== status.adding_parity);
  const isAdding = status.state === "rebuilding" && others.every(({ state }) => state === "online");
  if (isAdding && status.adding_parity !== null) return ["busy", "Yes, and a parity is being added", margin];
  if (status.state === "rebuilding") return ["busy", "Not fully, yet", "Its protection is being rebuilt."];
  if (status.state === "degraded") return ["busy", "It is at risk", "Parity is standing in for a disk."];
  return advice.length > 0 ? ["busy", "Yes, but look below", margin] : ["good", "Yes", margin];
}

/** @param {Status} status @returns {Answer} */
function room({ space, room_is_low: low }) {
  if (!space) return ["", "Not known"];
  const held = space.snapshot_bytes ? [`Snapshots alone hold ${size(space.snapshot_bytes)}.`] : [];
  return [low ? "bad" : "", size(space.free_bytes), `${size(space.used_bytes)} is used.`, ...held];
}

/** @param {Status} status @returns {Answer} */
function disks({ libraries, erring_libraries: erring }) {
  const troubles = libraries.flatMap(({ state, path, failed_discs: failed }, number) => {
    const online = (erring.includes(number) || failed.length > 0) && "erring";
    const trouble = { failed: "out of service", rebuilding: "being rebuilt", online }[state];
    return trouble ? [{ title: `Library ${number}`, detail: `${path} is ${trouble}.` }] : [];
  });
  if (troubles.length === 0) return ["good", "None"];
  return ["bad", troubles.map((it) => it.title).join(", "), ...troubles.map((it) => it.detail)];
}

/** @param {Picture} picture */
export function showAnswers(picture) {
  const { status, now } = picture;
  /** @type {(time: number | undefined, ...details: string[]) => Answer} */
  const when = (time, ...details) => ["", time === undefined ? "Never" : ago(now - time), ...details];
  const scrubbing = status.scrubbed === null ? [] : [`One is ${percent(status.scrubbed)} done.`];
  /** @type {[string, string, Answer][]} */
  const answers = [
    ["safe", "Is my data safe?", safety(picture)],
    ["room", "How much room is left?", room(status)],
    ["disks", "Which disk is in trouble?", disks(status)],
    ["scrub", "Last scrub", when(status.last_scrub?.ended, ...scrubbing)],
    ["snapshot", "Last snapshot", when(status.last_snapshot?.created)],
    ["backup", "Last backup", when(status.backups[0]?.created, ...status.backups.slice(0, 1).map((it) => it.target))],
  ];
  for (const { drive, storage_element: from, volume_tag: tag } of status.loaded_cartridges) {
    answers.push(["cartridge", `Loaded in drive/${drive}`, ["", tag, `It is from storage element ${from}.`]]);
  }
  const cards = answers.map(([name, question, [tone, headline, ...details]]) => {
    const parts = [element("h2", "", question), element("b", "", headline), element("small", "", details.join(" "))];
    return element("div", `answer ${name} ${tone}`, ...parts);
  });
  setChildren(find("#answers"), cards);
}
