/* Images of values, as layers.py packs them. */

const DIFFERENCE_BIAS = 128;

class Plane {
  static #unpacked = new WeakMap();

  /* Resolves to the plane, or to undefined if there is none. Each is unpacked once. */
  static async of(packed) {
    if (packed && !Plane.#unpacked.has(packed)) Plane.#unpacked.set(packed, Plane.#unpack(packed));
    return Plane.#unpacked.get(packed);
  }

  static async #unpack(packed) {
    const deflated = Uint8Array.from(atob(packed.codes), (letter) => letter.charCodeAt(0));
    const stream = new Response(deflated).body.pipeThrough(new DecompressionStream("deflate"));
    const bytes = new Uint8Array(await new Response(stream).arrayBuffer());
    const codes = new Uint16Array(bytes.length / 2);
    for (let index = 0; index < codes.length; index++) {
      const difference = bytes[index] + 256 * bytes[codes.length + index] - DIFFERENCE_BIAS;
      codes[index] = (codes[index - 1] ?? 0) + difference;
    }
    return Object.assign(new Plane(), packed, { codes, height: codes.length / packed.width });
  }

  value(index) {
    const code = this.codes[index];
    return code ? (code + this.zero) * 10 ** this.exponent : NaN;
  }

  /* The value at a point of the picture, in its pixels. It is NaN in a gap. */
  at([x, y]) {
    return this.value(Math.floor(y / this.blockPx) * this.width + Math.floor(x / this.blockPx));
  }

  /* The same as text, with the digits that are known. */
  textAt(point) {
    const value = this.at(point);
    if (Number.isNaN(value)) return undefined;
    return withMinus(value.toFixed(Math.min(Math.max(-this.exponent, 0), 20)));
  }
}

const withMinus = (text) => text.replace("-", "−");
const rounded = (value, digits) => withMinus(String(Number(value.toPrecision(digits))));
