import { setImmediate } from 'node:timers/promises';
import { AsyncScope } from '../../support/async-scope.js';
import type { PrismaExtension } from '../types.js';
import { Observation } from './observation.js';

const NO_EXTENSION =
  'Prisma is not tracked without its extension. Call `$extends(postgres.prisma)`';

/** One call of the Prisma client inside a tracked load. */
const calls = new AsyncScope<{ statements: number }>();

/**
 * Prisma sends all `findUnique` calls of one tick as one statement, in the first caller's async
 * context, where the other callers' loads do not see it. The extension gives each such call of a
 * tracked load a tick of its own. That rests on Prisma's scheduling, so each call is checked too.
 */
export class PrismaWatch {
  private isExtended = false;
  private unextendedStatements = 0;

  readonly extension: PrismaExtension = {
    name: 'nestjs-hybrid-cache',
    query: {
      $allOperations: ({ operation, args, query }) => {
        this.isExtended = true;
        const observation = Observation.current;
        if (!observation) return query(args);
        const { transactions } = observation;
        const call = { statements: 0 };
        const canBeBatched = operation.startsWith('findUnique');
        return calls
          .run(call, () => (canBeBatched ? setImmediate().then(() => query(args)) : query(args)))
          .finally(() => {
            // The calls of `$transaction([…])` are all sent in the context of one of them.
            if (call.statements === 0 && observation.transactions === transactions)
              observation.refuse("Prisma sent none of a call's SQL through the tracker's driver");
          });
      },
    },
  };

  /** Is shown each statement that the driver sends. Prisma's adapter is known by the fields that it gives pg. */
  noteStatement(statement: { text?: string }, observation: Observation | undefined): void {
    const call = calls.current;
    if (call) return void call.statements++;
    if (this.isExtended && !observation) return;
    const isPrismas = Object.keys(statement).join().includes('text,values,rowMode,types');
    if (!isPrismas || !/^SELECT/.test(statement.text ?? '')) return;
    this.unextendedStatements++;
    observation?.refuse(NO_EXTENSION);
  }

  /** Refuses a load if an unextended client read meanwhile, since that may have been for it. */
  async guard<T>(factory: () => T | Promise<T>, observation: Observation): Promise<T> {
    const before = this.unextendedStatements;
    try {
      return await factory();
    } finally {
      if (this.unextendedStatements > before) observation.refuse(NO_EXTENSION);
    }
  }
}
