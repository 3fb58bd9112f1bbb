/** Keeps the start and the end of a stream of any length. */
export class OutputBuffer {
  readonly #half: number;
  readonly #head: Buffer[] = [];
  readonly #tail: Buffer[] = [];
  #headBytes = 0;
  #tailBytes = 0;
  #total = 0;

  constructor(maxBytes: number) {
    this.#half = Math.max(0, Math.ceil(maxBytes / 2));
  }

  add(chunk: Buffer): void {
    this.#total += chunk.length;
    const forHead = chunk.subarray(0, this.#half - this.#headBytes);
    if (forHead.length > 0) this.#head.push(forHead);
    this.#headBytes += forHead.length;
    if (forHead.length === chunk.length || this.#half === 0) return;
    this.#tail.push(chunk.subarray(forHead.length));
    this.#tailBytes += chunk.length - forHead.length;
    while (this.#tailBytes - this.#tail[0]!.length >= this.#half)
      this.#tailBytes -= this.#tail.shift()!.length;
  }

  bytes(): Buffer {
    const tail = Buffer.concat(this.#tail).subarray(-this.#half);
    const omitted = this.#total - this.#headBytes - tail.length;
    const gap = omitted > 0 ? [Buffer.from(`\n[${omitted} bytes left out]\n`)] : [];
    return Buffer.concat([...this.#head, ...gap, tail]);
  }
}
