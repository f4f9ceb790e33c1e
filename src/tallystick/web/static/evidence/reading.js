// Reading an export, proof or checkpoint from a file, in bounded memory.
// It accepts what shells and editors make of such a file: a byte-order mark, UTF-16, CRLF and blank lines.

import { CannotCheck, Malformed, VerificationError, failIfMalformed } from "./errors.js";
import { decode } from "./json.js";
import { MAX_NOTE_BYTES, Note } from "./notes.js";
import { strip } from "./text.js";

// The limit is in characters. It leaves room for the largest event with every character written as an escape.
const MAX_LINE = 64 << 20;
// The file is read this many bytes at a time, and the page can paint and take input between reads. The number must be
// even, so that no read splits a UTF-16 unit.
const CHUNK = 64 << 10;
const CR = 13;
const LF = 10;

const UTF_8 = { label: "utf-8", mark: [], width: 1, unit: (bytes, place) => bytes[place] };
const MARKED = [
  { ...UTF_8, mark: [0xef, 0xbb, 0xbf] },
  // What `>` writes in Windows PowerShell.
  { label: "utf-16le", mark: [0xff, 0xfe], width: 2, unit: (bytes, place) => bytes[place] + 256 * bytes[place + 1] },
  { label: "utf-16be", mark: [0xfe, 0xff], width: 2, unit: (bytes, place) => 256 * bytes[place] + bytes[place + 1] },
];

/** A reader of a file that has one JSON value and then one entry a line. Call `first`, and then `rest`. */
export class DocumentReader {
  #lines;

  /** `onRead` is called before each chunk is read, with the number of bytes done. If it throws, reading ends. */
  constructor(file, onRead = () => {}) {
    this.#lines = textLines(file, onRead);
  }

  async first() {
    try {
      const { done, value: line } = await this.#lines.next();
      if (done) throw new CannotCheck("the file is empty");
      const parts = [textIn(line)];
      // A proof or checkpoint that somebody has indented goes on to the end of the file.
      if (strip(parts[0]) === "{") {
        let { length } = line;
        for await (const more of this.#lines) {
          parts.push(textIn(more));
          if ((length += more.length) > MAX_LINE) throw tooLong("the document");
        }
      }
      return decode(parts.join("\n"));
    } catch (error) {
      if (!(error instanceof Malformed || error instanceof VerificationError)) throw error;
      throw new CannotCheck(`this is not a Tallystick export, proof or checkpoint: ${error.message}`);
    }
  }

  /** Yield the remaining lines, each parsed as `shape`. If `indexed`, the nth is entry n, and errors name it. */
  async *rest(shape, { indexed = false } = {}) {
    let position = 0;
    for await (const line of this.#lines) {
      const read = () => shape(decode(textIn(line), { strict: true }));
      yield failIfMalformed(`line ${line.number} is malformed or cut short`, indexed ? position++ : null, read);
    }
  }
}

/** Return the signed note that a file contains in place of JSON, or null. A note's second line is a number. */
export async function noteIn(file) {
  try {
    const lines = textLines(file, () => {});
    const start = [(await lines.next()).value, (await lines.next()).value];
    if (!/^[0-9]+$/.test(strip(start[1]?.text ?? ""))) return null;
    let [text, previous] = ["", start[0].number];
    for (let line = start.shift(); line; line = start.shift() ?? (await lines.next()).value) {
      text += `${line.number > previous + 1 ? "\n" : ""}${strip(textIn(line), /[ \t]/)}\n`;
      previous = line.number;
      if (text.length > MAX_NOTE_BYTES) break;
    }
    const note = new Note(text);
    note.head();
    return note;
  } catch (error) {
    throw error instanceof Malformed || error instanceof VerificationError ? new CannotCheck(error.message) : error;
  }
}

function textIn({ text }) {
  if (text === null) throw new Malformed("its bytes are not Unicode text");
  return text;
}

function tooLong(what) {
  return new CannotCheck(`${what} has more than ${MAX_LINE.toLocaleString("en")} characters`);
}

/** Yield each line that is not blank. Lines are split before they are decoded, so bad bytes spoil only one line. */
async function* textLines(file, onRead) {
  const opening = await bytesOf(file, 0, 3);
  const encoding = MARKED.find(({ mark }) => mark.every((byte, place) => opening[place] === byte)) ?? UTF_8;
  const { width } = encoding;
  const endsInHalfUnit = file.size % width !== 0;
  let [line, previous] = [new Line(1, encoding), null];
  for (let offset = encoding.mark.length; offset < file.size; offset += CHUNK) {
    onRead(offset);
    const bytes = await bytesOf(file, offset, CHUNK);
    let start = 0;
    for (let place = 0; place + width <= bytes.length; place += width) {
      const unit = encoding.unit(bytes, place);
      if (unit === LF && previous === CR) {
        start = place + width;
      } else {
        line.count(unit);
        // A CR that only half a UTF-16 unit follows is a CRLF that was cut short, so it does not end the line.
        if (unit === LF || (unit === CR && !(endsInHalfUnit && offset + place + width + 1 === file.size))) {
          if (line.end(bytes.subarray(start, place))) yield line;
          [line, start] = [new Line(line.number + 1, encoding), place + width];
        }
      }
      previous = unit;
    }
    line.extend(bytes.subarray(start));
  }
  if (endsInHalfUnit) throw new VerificationError(`the file is cut short at line ${line.number}`);
  if (line.end(new Uint8Array())) yield line;
}

/** One line of the file, decoded as its bytes arrive. */
class Line {
  length = 0; // In characters, with the line's end.
  text = ""; // Null if its bytes do not decode.
  #decoder;
  #isUtf8;

  constructor(number, { label }) {
    this.number = number;
    this.#decoder = new TextDecoder(label, { fatal: true, ignoreBOM: true });
    this.#isUtf8 = label === "utf-8";
  }

  count(unit) {
    const continuesCharacter = this.#isUtf8 ? unit >> 6 === 0b10 : unit >> 10 === 0b110111;
    if (!continuesCharacter && ++this.length > MAX_LINE) throw tooLong(`line ${this.number}`);
  }

  extend(bytes, stream = true) {
    try {
      if (this.text !== null) this.text += this.#decoder.decode(bytes, { stream });
    } catch {
      this.text = null;
    }
  }

  /** Add the last bytes, and return whether the line has more than white space. */
  end(bytes) {
    this.extend(bytes, false);
    return this.text === null || strip(this.text) !== "";
  }
}

async function bytesOf(file, offset, size) {
  try {
    return new Uint8Array(await file.slice(offset, offset + size).arrayBuffer());
  } catch {
    throw new CannotCheck("the file cannot be read: it is a folder, or has changed since it was chosen");
  }
}
