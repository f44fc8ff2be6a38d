// The parts of /picture.json that the page reads.

export interface Picture {
  directory: string;
  status: Status;
  lost_ranges: number;
  /** The server's time. All times are in seconds since 1970. */
  now: number;
  /** What needs attention, each with its remedy. Commands are between backticks. */
  advice: string[];
  /** For each library, the discs that have missed writes, as inclusive ranges. */
  stale_slots: [number, number][][];
  events: { time: string; level: string; text: string }[];
}

export interface Status {
  state: "healthy" | "degraded" | "rebuilding" | "offline";
  size: number;
  layout: string;
  data_libraries: number;
  parity_libraries: number;
  adding_parity: number | null;
  slots: number;
  /** Inclusive ranges. */
  written_slots: [number, number][];
  libraries: Library[];
  loaded_cartridges: { drive: number; storage_element: number; volume_tag: string }[];
  write_mode: string;
  timing_mode: string;
  buffered_bytes: number;
  scrubbed: number | null;
  last_scrub: { ended: number } | null;
  last_snapshot: { created: number } | null;
  /** The newest first. */
  backups: { target: string; created: number }[];
  space: { used_bytes: number; free_bytes: number; snapshot_bytes: number | null } | null;
  volumes: Volume[];
  room_is_low: boolean;
  erring_libraries: number[];
  warnings: string[];
  counters: Counters;
  sections: { name: string; figures: [string, Figure][] }[];
}

export interface Library {
  state: "online" | "failed" | "rebuilding";
  parity: boolean;
  path: string;
  picker: "ok" | "failed";
  picker_holds: number | null;
  drives: { state: "ok" | "failed"; slot: number | null }[];
  failed_discs: number[];
  rebuilt: number | null;
}

export interface Volume {
  name: string;
  size: number;
  used_bytes: number;
  freed_bytes: number | null;
  quota_bytes: number | null;
  origin: string | null;
  clients: string[];
}

export interface Counters {
  host_bytes_written: number;
  host_bytes_read: number;
  mounts: number;
  blocks_repaired: number;
  blocks_rebuilt: number;
  blocks_reconstructed: number;
}

export type Figure = { Bytes: number } | { Count: number } | { Ratio: number } | { Note: string };
