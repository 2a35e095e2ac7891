// Prisma sends all `findUnique` calls of one tick as one statement, in the first caller's async
// context. The other callers' loads would not see it.
import { setImmediate } from 'node:timers/promises';
import { AsyncScope } from '../../support/async-scope.js';
import { Observation } from './observation.js';

/** The argument of Prisma's `$extends`. */
export interface PrismaExtension {
  name: string;
  query: {
    $allOperations: <Args, Result>(call: {
      operation: string;
      args: Args;
      query: (args: Args) => PromiseLike<Result>;
    }) => PromiseLike<Result>;
  };
}

/** One call of the Prisma client inside a tracked load. */
const operations = new AsyncScope<{ statements: number }>();

/** Gives each call of a tracked load a tick of its own, and checks that this kept it out of a batch. */
export const prismaExtension: PrismaExtension = {
  name: 'nestjs-hybrid-cache',
  query: {
    $allOperations({ operation, args, query }) {
      const observation = Observation.current;
      if (!observation) return query(args);
      const { transactions } = observation;
      const call = { statements: 0 };
      const canBeBatched = operation.startsWith('findUnique');
      return operations
        .run(call, () => (canBeBatched ? setImmediate().then(() => query(args)) : query(args)))
        .finally(() => {
          // The calls of `$transaction([…])` are all sent in the context of one of them.
          if (call.statements === 0 && observation.transactions === transactions)
            observation.refuse("Prisma sent none of a call's SQL through the tracker's driver");
        });
    },
  },
};

/** Prisma's adapter is known by the fields of the statements that it gives pg. */
export function noteForPrisma(observation: Observation, statement: { text?: string }): void {
  const call = operations.current;
  if (call) return void call.statements++;
  const isPrismas = Object.keys(statement).join().includes('text,values,rowMode,types');
  if (isPrismas && !/^(BEGIN|SET|COMMIT|ROLLBACK)/.test(statement.text ?? ''))
    observation.refuse(
      'Prisma is not tracked without its extension. Call `$extends(postgres.prisma)`',
    );
}
