import { AsyncLocalStorage } from 'node:async_hooks';
import { setImmediate } from 'node:timers/promises';
import type { PrismaExtension } from '../types.js';
import { Observation } from './observation.js';

const NO_EXTENSION =
  'Prisma is not tracked without its extension. Use only the client that `$extends(postgres.prisma)` returns';

const NOT_SEEN =
  "Prisma sent none of a call's SQL through the tracker's driver. Give its adapter a `new postgres.driver.Pool()`";

/** One call of the extended client. It is no `Scope`, which would slow down the cache's hits. */
const calls = new AsyncLocalStorage<{ statements: number }>();

/**
 * Prisma sends all `findUnique` calls of one tick as one statement, in the first caller's async
 * context, where the other callers' loads do not see it. The extension gives each such call of a
 * tracked load a tick of its own. That rests on Prisma's scheduling, so each call is checked too.
 */
export class PrismaWatch {
  private unextendedStatements = 0;

  readonly extension: PrismaExtension = {
    name: 'nestjs-hybrid-cache',
    query: {
      $allOperations: ({ operation, args, query }) => {
        const observation = Observation.current();
        const call = { statements: 0 };
        // A Prisma query starts only when it is awaited.
        const send = async (): Promise<Awaited<ReturnType<typeof query>>> => await query(args);
        if (!observation) return calls.run(call, send);
        const { transactions } = observation;
        const canBeBatched = operation.startsWith('findUnique');
        return calls
          .run(call, () => (canBeBatched ? setImmediate().then(send) : send()))
          .finally(() => {
            // The calls of `$transaction([…])` are all sent in the context of one of them.
            if (call.statements === 0 && observation.transactions === transactions)
              observation.refuse(NOT_SEEN);
          });
      },
    },
  };

  /** Is shown each statement that the driver sends. Prisma's adapter is known by the fields that it gives pg. */
  noteStatement(statement: { text?: string }, observation: Observation | undefined): void {
    const call = calls.getStore();
    if (call) {
      call.statements++;
      return;
    }
    const isPrismas = Object.keys(statement).join().includes('text,values,rowMode,types');
    if (!isPrismas || !statement.text?.startsWith('SELECT')) return;
    this.unextendedStatements++;
    observation?.refuse(NO_EXTENSION);
  }

  /** Refuses a load if an unextended client read meanwhile, since that may have been for it. */
  async guard<T>(factory: () => T | PromiseLike<T>, observation: Observation): Promise<T> {
    const before = this.unextendedStatements;
    try {
      return await factory();
    } finally {
      if (this.unextendedStatements > before) observation.refuse(NO_EXTENSION);
    }
  }
}
