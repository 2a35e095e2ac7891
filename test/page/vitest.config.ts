import { configure, globalSetup } from '../../vitest.config.ts';

export default configure({ include: ['test/page/*.test.ts'], globalSetup });
