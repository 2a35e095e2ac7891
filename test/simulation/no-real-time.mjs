// The library backs some waits with a real timer, for tests whose clock stands still. Here the
// clock always moves on, and a busy machine must not change what a seed does. Import this first.
globalThis.setTimeout = () => ({ unref() {} });
globalThis.clearTimeout = () => {};
