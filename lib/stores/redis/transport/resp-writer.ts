const CHUNK = 16 * 1024;
/** From this size on, copying bytes costs more than handing the socket one more piece. */
const BY_REFERENCE = 4096;
/** A type mark, ten digits and two line ends. */
const FRAMING = 16;

/** Encodes commands one after another, so that those of one turn leave in one write. */
export class RespWriter {
  /** How many bytes have been encoded, ever. */
  total = 0;
  private buffer = Buffer.allocUnsafeSlow(CHUNK);
  /** What lies before `start` has gone to a socket, which may still be reading it. */
  private start = 0;
  private at = 0;
  private pieces: Buffer[] = [];

  /** Begins a command. Its name and `argumentCount` arguments follow. */
  command(name: string, argumentCount: number): this {
    this.reserve(FRAMING);
    this.heading(0x2a, argumentCount + 1);
    return this.text(name);
  }

  text(text: string): this {
    const size = Buffer.byteLength(text);
    this.reserve(size + FRAMING);
    this.heading(0x24, size);
    if (size === text.length && size <= 16) {
      for (let i = 0; i < size; i++) this.buffer[this.at++] = text.charCodeAt(i);
    } else {
      this.at += this.buffer.write(text, this.at);
    }
    return this.lineEnd();
  }

  /** Large `bytes` are not copied, and so must not change afterwards. */
  bytes(bytes: Buffer): this {
    const isCopied = bytes.length < BY_REFERENCE;
    this.reserve(FRAMING + (isCopied ? bytes.length : 0));
    this.heading(0x24, bytes.length);
    if (isCopied) {
      this.buffer.set(bytes, this.at);
      this.at += bytes.length;
    } else {
      this.cut();
      this.add(bytes);
    }
    return this.lineEnd();
  }

  /** All that has been encoded since the last call. */
  take(): Buffer[] {
    this.cut();
    const { pieces } = this;
    this.pieces = [];
    return pieces;
  }

  private heading(mark: number, count: number): void {
    const digits = String(count);
    this.buffer[this.at++] = mark;
    for (let i = 0; i < digits.length; i++) this.buffer[this.at++] = digits.charCodeAt(i);
    this.lineEnd();
  }

  private lineEnd(): this {
    this.buffer[this.at++] = 0x0d;
    this.buffer[this.at++] = 0x0a;
    return this;
  }

  private reserve(size: number): void {
    if (this.at + size <= this.buffer.length) return;
    this.cut();
    this.buffer = Buffer.allocUnsafeSlow(Math.max(CHUNK, size));
    this.start = this.at = 0;
  }

  private cut(): void {
    if (this.at > this.start) this.add(this.buffer.subarray(this.start, this.at));
    this.start = this.at;
  }

  private add(piece: Buffer): void {
    this.pieces.push(piece);
    this.total += piece.length;
  }
}
