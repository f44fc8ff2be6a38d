// One library: its shelf, its picker and its drives.

/** @import { Library, Status } from "./types.d.ts" */
import { element, percent, setText } from "./text.js";

/** How long the picker is shown going from one place to the next. */
const TRIP_MILLISECONDS = 260;

/** How a shelf is drawn. One too large for a cell to each slot has several slots in a cell. */
export class Shelving {
  /** @param {Status} status */
  constructor({ slots, libraries }) {
    this.many = libraries.length > 12;
    this.slots = slots;
    this.slotsInCell = Math.ceil(slots / (this.many ? 50 : 200));
    this.cells = Math.ceil(slots / this.slotsInCell);
    this.columns = !this.many && this.cells > 100 ? 15 : 10;
  }

  /** @param {number} slot */
  cellOf(slot) {
    return Math.floor(slot / this.slotsInCell);
  }

  /** @param {number} cell */
  name(cell) {
    const first = cell * this.slotsInCell;
    const last = Math.min(first + this.slotsInCell, this.slots) - 1;
    return first === last ? `Slot ${first}` : `Slots ${first} to ${last}`;
  }
}

export class LibraryView {
  /**
   * @param {number} number
   * @param {Library} library
   * @param {Shelving} shelving
   */
  constructor(number, library, shelving) {
    this.shelving = shelving;
    /** The disc in each drive, as of the picker's last trip. */
    this.loaded = library.drives.map((drive) => drive.slot);
    /** The discs that the picker's present trip leaves in their drives. */
    this.resting = this.loaded;
    this.moving = false;

    this.state = element("span", "state");
    this.progress = element("progress", "");
    this.path = element("p", "path");
    this.cells = Array.from({ length: shelving.cells }, (_, index) =>
      Object.assign(element("i", "slot"), { title: shelving.name(index) }),
    );
    this.hand = element("i", "hand");
    this.pickerNote = element("span", "");
    this.picker = element("div", "", this.hand, element("small", "", "Picker"), this.pickerNote);
    this.drives = library.drives.map((_, index) => {
      const [tray, note] = [element("i", "tray"), element("span", "")];
      const box = element("div", "", element("small", "", `Drive ${index}`), tray, note);
      return { box, tray, note };
    });

    const shelf = element("div", shelving.slotsInCell > 1 ? "shelf grouped" : "shelf", ...this.cells);
    shelf.style.setProperty("--columns", String(shelving.columns));
    const title = element("h3", "", `Library ${number}`);
    const role = element("small", "", library.parity ? "parity" : "data");
    this.card = element(
      "article",
      "library",
      element("header", "", title, role, this.state),
      shelf,
      this.picker,
      element("div", "drives", ...this.drives.map((drive) => drive.box)),
      this.progress,
      this.path,
    );
  }

  /**
   * @param {Library} library
   * @param {string[]} shelf The class of each cell, apart from this library's own discs.
   * @param {[number, number][]} stale The slots whose discs are still to be rebuilt.
   */
  show(library, shelf, stale) {
    const { state, rebuilt, picker, picker_holds: held } = library;
    const drivesWork = library.drives.every((drive) => drive.state === "ok");
    const troubled = state !== "online" || !drivesWork || library.failed_discs.length > 0;
    this.card.className = `library ${state} ${troubled ? "troubled" : ""}`;
    const done = state === "rebuilding" ? rebuilt : null;
    setText(this.state, done === null ? state : `${state} ${percent(done)}`);
    if (done === null) this.progress.removeAttribute("value");
    else this.progress.setAttribute("value", String(done));
    setText(this.path, library.path);
    this.showShelf(library, [...shelf], stale);

    if (!this.moving) void this.movePicker(library.drives.map((drive) => drive.slot));
    for (const [index, { box, note }] of this.drives.entries()) {
      const drive = library.drives[index];
      const inPicker = drive.slot === held || (this.moving && drive.slot !== this.resting[index]);
      const disc = inPicker ? null : drive.slot;
      box.className = `drive ${drive.state} ${disc === null ? "" : "loaded"}`;
      const content = disc === null ? "empty" : `disc ${disc}`;
      setText(note, drive.state === "failed" ? "failed" : content);
    }
    const busy = this.moving && picker === "ok";
    this.picker.className = `picker ${picker} ${busy || held !== null ? "loaded" : ""}`;
    const failure = held === null ? "failed" : `jam: ${held}`;
    setText(this.pickerNote, picker === "failed" ? failure : busy ? "moving" : "idle");
  }

  /**
   * @param {Library} library
   * @param {string[]} classes
   * @param {[number, number][]} stale
   */
  showShelf(library, classes, stale) {
    for (const slot of [library.picker_holds, ...library.drives.map((drive) => drive.slot)]) {
      if (slot !== null) classes[this.shelving.cellOf(slot)] = "slot out";
    }
    for (const [first, last] of stale) {
      classes.fill("slot stale", this.shelving.cellOf(first), this.shelving.cellOf(last) + 1);
    }
    for (const slot of library.failed_discs) classes[this.shelving.cellOf(slot)] = "slot failed";
    for (const [index, cell] of this.cells.entries()) {
      if (cell.className !== classes[index]) cell.className = classes[index];
    }
  }

  /**
   * Takes the picker through what has changed. Exchanges quicker than the eye are shown as one.
   * @param {(number | null)[]} loaded
   */
  async movePicker(loaded) {
    const cell = (/** @type {number} */ slot) => this.cells[this.shelving.cellOf(slot)];
    const stops = this.drives.flatMap(({ tray }, index) => {
      const [before, after] = [this.loaded[index], loaded[index]];
      if (before === after) return [];
      const away = before === null ? [] : [tray, cell(before)];
      return after === null ? away : [...away, cell(after), tray];
    });
    this.resting = loaded.map((slot, index) => (slot === this.loaded[index] ? slot : null));
    this.loaded = loaded;
    if (stops.length === 0 || matchMedia("(prefers-reduced-motion)").matches) return;

    const home = centre(this.hand);
    const frames = [this.hand, ...stops.slice(-8), this.hand].map(centre).map(({ x, y }) => ({
      translate: `${x - home.x}px ${y - home.y}px`,
      easing: "ease-in-out",
    }));
    this.moving = true;
    await this.hand.animate(frames, (frames.length - 1) * TRIP_MILLISECONDS).finished;
    this.moving = false;
  }
}

/** @param {Element} target */
function centre(target) {
  const { x, y, width, height } = target.getBoundingClientRect();
  return { x: x + width / 2, y: y + height / 2 };
}
