use crate::Row;

pub fn measure() -> anyhow::Result<Vec<Row>> {
    anyhow::bail!("this benchmark is not written yet")
}
