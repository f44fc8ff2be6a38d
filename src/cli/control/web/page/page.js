// Polls the server, and draws what it says.

/** @import { Figure, Picture, Status } from "./types.d.ts" */
import { showAnswers } from "./answers.js";
import { LibraryView, Shelving } from "./library.js";
import { element, find, percent, setChildren, setText, size } from "./text.js";
import { Throughput } from "./throughput.js";

const POLL_MILLISECONDS = 250;
const PATIENCE_MILLISECONDS = 5000;
const SHOWN_VOLUMES = 50;

const throughput = new Throughput();
/** @type {{ shape: string, shelving: Shelving, views: LibraryView[] } | undefined} */
let yard;

/** @param {string} state */
function showState(state) {
  document.title = `Railyard: ${state}`;
  document.body.classList.toggle("unreachable", state === "unreachable");
  find("#state").className = state;
  setText(find("#state"), state);
}

/** @param {Status} status */
function summary(status) {
  return [
    size(status.size),
    `${status.layout} layout`,
    `${status.data_libraries} data + ${status.parity_libraries} parity libraries`,
    `${status.slots.toLocaleString()} slots each`,
    `${status.write_mode} writes`,
    `timing ${status.timing_mode}`,
  ].join(" · ");
}

/** @param {string} sentence */
function adviceItem(sentence) {
  const pieces = (sentence[0].toUpperCase() + sentence.slice(1)).split("`");
  return element("li", "", ...pieces.map((text, index) => (index % 2 ? element("code", "", text) : text)));
}

/** @param {Picture} picture */
function showAdvice({ status, advice, lost_ranges: lost }) {
  const severe = status.state === "offline" || lost > 0;
  find("#troubles").className = severe ? "severe" : "";
  setChildren(find("#troubles"), [...advice, ...status.warnings].map(adviceItem));
}

/** @param {Status} status */
function overview({ libraries }) {
  const count = (/** @type {string} */ state) => libraries.filter((it) => it.state === state).length;
  const others = ["failed", "rebuilding"].filter(count).map((state) => `${count(state)} ${state}`);
  return [`${count("online")} of ${libraries.length} libraries online`, ...others].join(", ");
}

/** @param {Picture} picture */
function showLibraries({ status, stale_slots: stale }) {
  const { slots, libraries } = status;
  // The address may come to serve another array.
  const shape = [slots, libraries.length, status.data_libraries, libraries[0].drives.length].join();
  if (yard?.shape !== shape) {
    const shelving = new Shelving(status);
    const views = libraries.map((library, number) => new LibraryView(number, library, shelving));
    find("#libraries").classList.toggle("many", shelving.many);
    find("#libraries").replaceChildren(...views.map((view) => view.card));
    const { slotsInCell } = shelving;
    setText(find("#scale"), slotsInCell > 1 ? `Each square stands for ${slotsInCell} slots.` : "");
    yard = { shape, shelving, views };
  }
  const shelf = Array.from({ length: yard.shelving.cells }, () => "slot");
  for (const [first, last] of status.written_slots) {
    shelf.fill("slot written", yard.shelving.cellOf(first), yard.shelving.cellOf(last) + 1);
  }
  for (const [number, view] of yard.views.entries()) view.show(libraries[number], shelf, stale[number]);
}

/** @param {Status} status */
function showVolumes({ volumes }) {
  const largest = volumes.toSorted((a, b) => b.used_bytes - a.used_bytes).slice(0, SHOWN_VOLUMES);
  const rows = largest.map((it) => {
    const sizes = [it.size, it.used_bytes, it.freed_bytes, it.quota_bytes].map((bytes) => (bytes === null ? "" : size(bytes)));
    const cells = [it.name, ...sizes, it.origin ?? "", it.clients.join(", ")];
    return element("tr", "", ...cells.map((text) => element("td", "", text)));
  });
  find("#volumes").toggleAttribute("hidden", volumes.length === 0);
  setText(find("#volumes small"), volumes.length > SHOWN_VOLUMES ? `the largest of ${volumes.length}` : "");
  setChildren(find("#volumes tbody"), rows);
}

/** @param {Figure} figure */
function figureText(figure) {
  if ("Bytes" in figure) return size(figure.Bytes);
  if ("Count" in figure) return figure.Count.toLocaleString();
  return "Ratio" in figure ? figure.Ratio.toFixed(2) : figure.Note;
}

/** @param {[string, Figure][]} figures */
function figureList(figures) {
  const rows = figures.map(([key, figure]) => {
    const name = key.replace(/_bytes$/, "").replaceAll("_", " ");
    return element("div", "", element("dt", "", name), element("dd", "", figureText(figure)));
  });
  return element("dl", "", ...rows);
}

/** @param {Status} status */
function showFigures({ counters, buffered_bytes: buffered, sections }) {
  setChildren(find("#figures"), [
    figureList([
      ["written", { Bytes: counters.host_bytes_written }],
      ["read", { Bytes: counters.host_bytes_read }],
      ["in the buffer", { Bytes: buffered }],
      ["mounts", { Count: counters.mounts }],
      ["blocks repaired", { Count: counters.blocks_repaired }],
      ["blocks rebuilt", { Count: counters.blocks_rebuilt }],
      ["blocks from parity", { Count: counters.blocks_reconstructed }],
    ]),
    ...sections.flatMap(({ name, figures }) => [element("h3", "", name), figureList(figures)]),
  ]);
}

/** @param {Picture} picture */
function show(picture) {
  const { status, events } = picture;
  showState(status.state);
  setText(find("#directory"), picture.directory);
  setText(find("#summary"), summary(status));
  setText(find("#overview"), overview(status));
  showAnswers(picture);
  showAdvice(picture);
  find("#scrub").toggleAttribute("hidden", status.scrubbed === null);
  setText(find("#scrub span"), `Scrubbing: ${percent(status.scrubbed ?? 0)}`);
  find("#scrub progress").setAttribute("value", String(status.scrubbed ?? 0));
  showLibraries(picture);
  throughput.show(status.counters);
  showVolumes(status);
  showFigures(status);
  setChildren(
    find("#events"),
    events.map(({ time, level, text }) =>
      element("li", level, element("time", "", new Date(time).toLocaleString("sv")), text),
    ),
  );
}

async function poll() {
  const signal = AbortSignal.timeout(PATIENCE_MILLISECONDS);
  /** @type {Picture | undefined} */
  const picture = await fetch("picture.json", { signal })
    .then((answer) => answer.json())
    .catch(() => undefined);
  setTimeout(poll, picture && !document.hidden ? POLL_MILLISECONDS : 8 * POLL_MILLISECONDS);
  if (picture) show(picture);
  else showState("unreachable");
}

void poll();
