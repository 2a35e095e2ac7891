import { ignore } from '../../../support/errors.js';
import { scripts } from '../lua/script.js';
import type { Endpoints } from '../target.js';
import type { Connection } from './connection.js';
import { TextRequest, type Request } from './request.js';
import { Router } from './router.js';
import { slotOf } from './slots.js';
import { Topology, type Layout } from './topology.js';

/** The way to a Redis, a Sentinel group or a Cluster, with their differences evened out. */
export class RedisClient {
  readonly topology: Topology;
  private readonly router: Router;

  constructor(
    endpoints: Endpoints,
    private readonly layout: Layout,
    probeKey: string,
  ) {
    this.topology = new Topology({
      endpoints,
      layout,
      probeKey,
      // With no arguments a script does nothing, and the server remembers it.
      prepare: (ask) =>
        Promise.all(
          [...scripts().values()].map(({ source }) => ask('eval', source, '0').catch(ignore)),
        ),
    });
    this.router = new Router(this.topology);
  }

  /** Whether a command may name the keys of one slot only. Not known while `opening` is set. */
  get hasSlots(): boolean {
    return this.layout.hasSlots;
  }

  get opening(): Promise<void> | undefined {
    return this.topology.opening;
  }

  /** Sends to the server that has `key`, at the next `flush`. */
  send(key: string, request: Request): void {
    if (this.layout.hasSlots) this.router.send(slotOf(key), request);
    else this.topology.primaries[0].send(request);
  }

  flush(): void {
    this.topology.flush();
  }

  /** Sends a command whose first argument is a key or a channel. */
  ask(name: string, words: readonly string[], call?: { abandoned: boolean }): Promise<unknown> {
    const request = new TextRequest(name, words, call);
    this.send(words[0], request);
    this.flush();
    return request.reply;
  }

  ownerOf(key: string): Connection | undefined {
    return this.topology.ownerOf(this.layout.hasSlots ? slotOf(key) : 0);
  }

  close(): void {
    this.topology.close();
  }
}
