// A store in memory that answers late, each message with a delay of its own.

/** `isLate()` is false while the apps boot, which takes real time, so the clock stands still, and while they close. */
export function lateStore(lib, clock, random, isLate) {
  const records = new Map();
  const subscribers = new Set();
  let revisions = 0;
  const at = (moment, arrive) =>
    isLate() ? clock.setTimer(arrive, moment - clock.now()) : queueMicrotask(arrive);
  const soon = () => clock.now() + (isLate() ? random.between(0, 6) : 0);
  const hop = () => new Promise((resolve) => at(soon(), resolve));
  const late =
    (work) =>
    async (...args) => {
      await hop();
      const result = work(...args);
      await hop();
      return result;
    };

  function subscribe(subscriber) {
    let lastArrival = 0;
    /** In order, as on one connection. */
    const deliver = (arrive) => at((lastArrival = Math.max(lastArrival, soon())), arrive);
    const send = (message) => deliver(() => subscriber.onMessage(message));
    subscribers.add(send);
    return {
      publish: late((message) => subscribers.forEach((one) => one(message))),
      echo: () => hop().then(() => new Promise(deliver)),
      close: () => void subscribers.delete(send),
    };
  }

  const backend = {
    now: () => Math.floor(clock.wallTime()),
    get: late((id) => records.get(id)),
    swap: late((id, revision, record) => {
      if (records.get(id)?.revision !== revision) return false;
      if (record) records.set(id, { data: Buffer.from(record.data), revision: ++revisions });
      else records.delete(id);
      return true;
    }),
    list: (prefix) => [...records.keys()].filter((id) => id.startsWith(prefix)),
    backplane: { name: 'late', open: subscribe },
  };
  return lib.recordStore({ name: 'late', open: () => backend });
}
