// SPDX-License-Identifier: MIT
import java.util.Arrays;
import java.util.HashMap;
import java.util.Random;
import java.util.zip.Adler32;

/** A service that loads its whole catalog at the start, and is then asked for the newest part. */
public class Catalog {
    static final int ITEMS = 24_000, ITEMS_A_REQUEST = 25;
    static final double SPREAD = ITEMS / 10.0, COLD_SHARE = 0.003;

    public static void main(String[] args) throws InterruptedException {
        int rate = Integer.parseInt(args[0]), unpaced = Integer.parseInt(args[1]);
        var random = new Random(1);
        var items = new HashMap<Integer, byte[]>();
        for (int id = 0; id < ITEMS; id++) {
            var item = new byte[2048 + random.nextInt(10_240)];
            for (int at = 0; at < item.length; at += 61) item[at] = (byte) random.nextInt();
            items.put(id, item);
        }
        long due = System.nanoTime();
        for (long served = 1 - unpaced; ; served++) {
            var etag = new Adler32();
            for (int n = 0; n < ITEMS_A_REQUEST; n++) {
                int age = random.nextDouble() < COLD_SHARE
                        ? random.nextInt(ITEMS)
                        : (int) Math.abs(random.nextGaussian() * SPREAD) % ITEMS;
                var item = items.get(ITEMS - 1 - age);
                etag.update(Arrays.copyOf(item, item.length));
            }
            if (served <= 0) continue;
            if (served % (5 * rate) == 0) System.out.println(5 * rate);
            long now = System.nanoTime();
            due = Math.max(due + 1_000_000_000L / rate, now - 1_000_000_000L);
            if (due > now) Thread.sleep((due - now) / 1_000_000);
        }
    }
}
